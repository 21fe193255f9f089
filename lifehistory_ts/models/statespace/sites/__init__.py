"""Many sites fitted together, and Poisson counts at one site or many."""
