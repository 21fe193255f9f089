"""`StageStructuredARMA` is Lande's autoregression with a known life history built in."""
