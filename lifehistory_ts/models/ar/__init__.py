"""The life-history autoregressions of Lande et al. (2002)."""
