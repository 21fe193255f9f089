"""This package holds the theta-logistic model of Sæther et al. (2008)."""
