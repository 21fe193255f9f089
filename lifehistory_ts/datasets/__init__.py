"""This package bundles real series, simulated ones, and the papers' printed estimates."""

from lifehistory_ts.datasets.loaders import (
    load_coypu,
    load_hare_lynx,
    load_lande2002,
    load_lande2006,
    load_lynx,
    load_saether2008,
    load_simulated_birds,
    load_simulated_colony,
    load_simulated_deer,
    load_simulated_scheme,
    load_wilmers2007,
)

__all__ = [
    "load_coypu",
    "load_hare_lynx",
    "load_lande2002",
    "load_lande2006",
    "load_lynx",
    "load_saether2008",
    "load_simulated_birds",
    "load_simulated_colony",
    "load_simulated_deer",
    "load_simulated_scheme",
    "load_wilmers2007",
]
