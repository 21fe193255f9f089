import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lifehistory_ts as lh


def test_wilmers_table_a1():
    printed = lh.datasets.load_wilmers2007().filter(like="src_")
    chains = {p: lh.MarkovEnvironment(good_after_good=p, good_after_bad=p) for p in (0.2, 0.8)}
    ours = pd.concat(
        {
            p: lh.sensitivity_analysis(lh.CohortLeslieGenerator(chain), reps=2000, rng=0)
            for p, chain in chains.items()
        }
    ).rename({"cohort_effect": "alpha"})
    errors = ours.loc[printed.index, printed.columns].to_numpy() - printed.to_numpy()
    assert np.sqrt(np.mean(errors**2)) <= 0.05


@pytest.mark.parametrize("log", [False, True])
def test_coefficients_are_standardised_slopes(log):
    drawn = []

    def build(a, b):
        drawn.append((a, b))
        return lh.ARGenerator([0.5], mean=a + b, sigma2=0)

    ranges = {"a": (1, 2), "b": (0, 3)}
    table = lh.sensitivity_analysis(
        build, ranges, length=2, reps=50, statistics=np.mean, log=log, rng=0
    )
    a, b = np.array(drawn).T
    assert 1 < a.min() < a.max() < 2
    response = np.log(a + b) if log else a + b
    line = stats.linregress(b, response)
    expected = line.slope * b.std() / response.std(), line.rvalue**2
    assert table.loc["b", ["src_statistic", "r2_statistic"]].tolist() == pytest.approx(expected)

    marked = lh.sensitivity_analysis(
        build, ranges, length=2, reps=50, statistics=np.mean, log=log, alpha=0.001, rng=0
    )
    pd.testing.assert_frame_equal(marked.iloc[:, :2], table)
    pvalues = np.array([stats.linregress(values, response).pvalue for values in (a, b)])
    np.testing.assert_allclose(marked["pvalue_statistic"], pvalues)
    assert marked["significant_statistic"].tolist() == (pvalues <= 0.001).tolist()


def test_all_draws_at_once_agree_with_one_at_a_time():
    class OneAtATime(lh.CohortLeslieGenerator):
        pass

    ranges = {"good_after_bad": (0.1, 0.9), "beta1": (0, 1000), "bad": (0.5, 2)}
    chain = lh.MarkovEnvironment(good_after_good=0, good_after_bad=0)
    together = lh.sensitivity_analysis(lh.CohortLeslieGenerator(chain), ranges, reps=100, rng=0)
    singly = lh.sensitivity_analysis(OneAtATime(chain), ranges, reps=100, rng=0)
    np.testing.assert_allclose(together["src_mean"], singly["src_mean"], atol=0.03)
    assert together.loc["bad", "src_mean"] > 0.5


def test_lost_runs_are_counted_and_reported():
    with pytest.warns(lh.SimulationWarning, match="died out") as caught:
        table = lh.sensitivity_analysis(lh.DelayedRickerGenerator(), {"r": (1, 6)}, reps=40, rng=0)
    assert len(caught) == 1 and table.attrs["extinct"] > 0
    assert sum(table.attrs[key] for key in ("used", "extinct", "overflowed", "undefined")) == 40


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ranges": {"alpha": (0, 1)}}, TypeError, "no parameter 'alpha'.*cohort_effect"),
        ({"ranges": {"cohort_effect": (0, 3)}}, ValueError, "impossible case"),
        ({"ranges": {"beta1": (5, 1)}}, ValueError, "low, high"),
        ({"generator": lh.DelayedRickerGenerator()}, ValueError, "ranges must be"),
        ({"statistics": lambda run: {"one": 2}}, ValueError, "same in every run"),
        ({"statistics": lambda run: -1}, ValueError, "log=True"),
        (
            {"generator": lh.ARGenerator([0.5, 0.2]), "ranges": {"coefs": (0, 0.7)}},
            TypeError,
            "not one number",
        ),
        (
            {
                "generator": lh.StageStructuredGenerator.from_life_history(
                    maturity=1, adult_survival=0.5, D=1
                ),
                "ranges": {"fecundity": (0, 1)},
            },
            TypeError,
            "not one number",
        ),
        ({"reps": 3}, ValueError, "at least 10"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        lh.sensitivity_analysis(
            **{"generator": lh.CohortLeslieGenerator(), "reps": 10, "rng": 0, **options}
        )
