"""Fitting one model to every series of a table."""
