"""Generators are population processes with known parameters. They simulate and give theory."""
