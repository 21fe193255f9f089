"""Lande's autoregression with the life history built in, and moving-average noise."""
