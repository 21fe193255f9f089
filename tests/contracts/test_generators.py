"""What every generator promises."""

import dataclasses
import inspect
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lifehistory_ts as lh
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.comparative import ComparativeGenerator


def crowded_adults(adults):
    return 0.9 * np.exp(-adults / 500)


def crowded_classes(classes):
    return crowded_adults(classes.sum(axis=0))


GENERATORS = [
    lh.ARGenerator([0.6, 0.1], mean=100),
    lh.StageStructuredGenerator(
        maturity=2, fecundity=crowded_adults, adult_survival=0.7, fecundity_sd=0.05
    ),
    lh.AgeStructuredGenerator([[0, crowded_classes], [0.8, 0.7]], sd=[[0, 0.05], [0.02, 0.02]]),
    lh.VARGenerator([[-0.1, -0.1], [0.7, 0.8]], equilibrium=[100, 300], cov=np.eye(2)),
    lh.ThetaLogisticGenerator(theta=1, r1=0.4, K=300, env_variance=0.01, dem_variance=0.3),
    lh.MarkovEnvironment(good_after_good=0.7, good_after_bad=0.4),
    lh.CohortLeslieGenerator(lh.MarkovEnvironment(good_after_good=0.7, good_after_bad=0.4)),
    lh.MultiSiteGenerator([0.7], K=[100, 300], sigma2=0.04, synchrony=0.5, observation="poisson"),
    ComparativeGenerator(
        [[0.7, 0], [0.5, 0.2]],
        K=[90, 300],
        sigma2=0.04,
        obs_variance=0.01,
        trend=[0, 0.01],
        names="AB",
    ),
    lh.HostParasitoidGenerator(),
    lh.DelayedRickerGenerator(),
]
# Where the state is not simply a row of a run.
STARTS = {lh.MarkovEnvironment: ("bad", "good"), lh.HostParasitoidGenerator: ([20, 10], [80, 10])}


@pytest.fixture(params=GENERATORS, ids=lambda generator: type(generator).__name__)
def generator(request):
    return request.param


def test_every_public_generator_has_a_case():
    public = [getattr(lh, name) for name in lh.__all__]
    classes = {v for v in public if isinstance(v, type) and issubclass(v, ProcessGenerator)}
    assert classes | {ComparativeGenerator} == {type(generator) for generator in GENERATORS}


def test_one_interface_and_its_shapes(generator):
    own, shared = (
        list(inspect.signature(cls.simulate).parameters.values())
        for cls in (type(generator), ProcessGenerator)
    )
    assert own[: len(shared)] == shared
    assert all(extra.default is not extra.empty for extra in own[len(shared) :])
    one, several = generator.simulate(30, rng=0), generator.simulate(30, reps=3, rng=0)
    assert one.index.tolist() == several.index.tolist() == list(range(30))
    assert several.columns.nlevels == one.ndim
    assert several.columns.unique(0).tolist() == [0, 1, 2]
    assert type(several[2]) is type(one) and several[2].shape == one.shape
    assert (several > 0).all(axis=None) and not several[0].equals(several[1])
    assert several.attrs == {"extinct": 0, "overflowed": 0}


def test_the_seed_decides_the_run_and_the_global_state_is_untouched(generator):
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    assert generator.simulate(30, rng=5).equals(generator.simulate(30, rng=5))
    assert not generator.simulate(30, rng=5).equals(generator.simulate(30, rng=6))
    source = np.random.default_rng(0)
    assert not generator.simulate(30, rng=source).equals(generator.simulate(30, rng=source))
    assert len(generator.simulate(5)) == 5
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_burn_discards_the_first_years(generator):
    whole = generator.simulate(30, burn=0, rng=0)
    np.testing.assert_array_equal(generator.simulate(20, burn=10, rng=0), whole.iloc[10:])


def test_initial_sets_the_start(generator):
    run = generator.simulate(30, rng=0)
    starts = STARTS.get(type(generator), (run.min(), run.max()))
    low, high = (generator.simulate(2, reps=200, initial=at, rng=0) for at in starts)
    assert not np.allclose(low, high)


def test_census_error_multiplies_the_same_run(generator):
    noisy, true = (generator.simulate(50, reps=100, obs_cv=cv, rng=0) for cv in (0.2, None))
    factors = (noisy / true).to_numpy()
    assert (factors.mean(), factors.std()) == pytest.approx((1, 0.2), abs=0.015)


def test_it_is_immutable_also_as_a_copy(generator):
    copy = pickle.loads(pickle.dumps(generator))
    assert copy.simulate(10, rng=0).equals(generator.simulate(10, rng=0))
    for field in dataclasses.fields(copy):
        with pytest.raises(AttributeError):
            setattr(copy, field.name, 1)
        value = getattr(copy, field.name)
        if field.init:
            assert not isinstance(value, list | dict | pd.Series | pd.DataFrame), field.name
            assert not (isinstance(value, np.ndarray) and value.flags.writeable), field.name


@pytest.mark.parametrize(
    ("file", "classes"),
    [
        ("released_generators", [lh.VARGenerator, lh.ThetaLogisticGenerator]),
        ("generators_0_2", [lh.ARGenerator, lh.MultiSiteGenerator]),
    ],
)
def test_generators_saved_by_a_release_still_open(file, classes):
    pytest.importorskip("numpy._core.multiarray")  # the file holds arrays of numpy 2
    saved = pickle.loads((Path(__file__).parent / f"saved/{file}.pickle").read_bytes())
    assert [type(each) for each in saved] == classes
    fresh = {type(each): each for each in GENERATORS}
    for each in saved:
        assert each.simulate(10, rng=0).equals(fresh[type(each)].simulate(10, rng=0))


@pytest.mark.parametrize(
    "options",
    [
        {"length": 0},
        {"length": 2.5},
        {"reps": 0},
        {"burn": -1},
        {"rng": "a"},
        {"obs_cv": -1},
        {"initial": np.nan},
        {"length": 10**6, "reps": 10**6},
    ],
)
def test_bad_arguments_raise(generator, options):
    with pytest.raises(ValueError, match="|".join([*options, "limit"])):
        generator.simulate(**{"length": 10, **options})
