"""``rng=`` takes whatever numpy's `default_rng` does."""

import numpy as np
import pytest

import lifehistory_ts as lh
from lifehistory_ts.generators.randomness import as_seed


@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_a_bit_generator_acts_as_its_generator(kind):
    bits, generator = kind(5), np.random.default_rng(kind(5))
    process = lh.ARGenerator([0.5])
    first, second = (process.simulate(5, rng=bits) for _ in range(2))
    assert first.equals(process.simulate(5, rng=generator))
    assert second.equals(process.simulate(5, rng=generator))
    assert not first.equals(second)


@pytest.mark.parametrize("entropy", [[1, 2], (1.0, 2.0), range(1, 3), np.array([1, 2])])
def test_a_list_of_seeds_acts_as_its_seed_sequence(entropy):
    assert as_seed(entropy) == as_seed(np.random.SeedSequence([1, 2])) != as_seed([2, 1])


@pytest.mark.parametrize("rng", [[], [1, -2], [0.5], [[1]], ["1"], "12", True, np.nan, np.inf, -1])
def test_anything_else_is_refused(rng):
    with pytest.raises(ValueError, match="rng must be"):
        as_seed(rng)
