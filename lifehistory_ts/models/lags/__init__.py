"""What the models with Lande's lags share, whether or not the counts are exact."""
