"""Many fits or many simulations."""
