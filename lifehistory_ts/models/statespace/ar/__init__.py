"""`StateSpaceAR` is the life-history autoregression on logarithms, seen through census error."""
