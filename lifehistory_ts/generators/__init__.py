"""Processes and their theory: parameters without data."""
