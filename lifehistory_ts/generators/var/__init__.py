"""This package simulates the vector autoregression of age classes, and gives its theory."""

from lifehistory_ts.generators.var.generator import VARGenerator

__all__ = ["VARGenerator"]
