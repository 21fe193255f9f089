"""This package holds `fit_many`, which fits one model to every series of a table."""
