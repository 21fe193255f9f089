"""The vector autoregression of age classes."""

# Saved generators name the class by this path.
from lifehistory_ts.generators.var.generator import VARGenerator

__all__ = ["VARGenerator"]
