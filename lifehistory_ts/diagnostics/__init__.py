"""This package holds the tests and descriptions that need no fitted model."""
