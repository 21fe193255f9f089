"""The vector autoregression of age classes."""

from lifehistory_ts.generators.var.generator import VARGenerator

__all__ = ["VARGenerator"]
