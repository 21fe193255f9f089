"""The year axis, checks of data and arguments, formulas, and reading files."""
