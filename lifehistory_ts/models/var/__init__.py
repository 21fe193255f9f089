"""The vector autoregression of counts by age or stage (Lande et al. 2006)."""
