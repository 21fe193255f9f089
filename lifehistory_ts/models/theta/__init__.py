"""The theta-logistic model (Sæther et al. 2008)."""
