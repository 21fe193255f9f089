"""This package takes in the user's data: it dates and checks them, and reads formulas and files."""
