"""Bias correction, bootstrap and test inversion, on arrays and callables."""
