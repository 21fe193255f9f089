"""Pickle one of everything that a user may keep, beside the numbers that it then gave.

Run it once for a release, with that release first on the path, and never again for that release:

    git archive COMMIT lifehistory_ts | tar -x -C FOLDER
    PYTHONPATH=FOLDER python make_released_objects.py objects_COMMIT.zip

Further arguments keep only the objects whose names begin with them. That adds a kind which the
release's first archive lacks.
"""

import json
import pickle
import sys
import zipfile
from functools import partial

import numpy as np
import pandas as pd

import lifehistory_ts as lh

# By the first word of an object's name: what is asked of it, then and now.
USES = {
    "forecast": lambda forecast: forecast.summary_frame(0.1),
    "prediction": lambda forecast: forecast.summary_frame(0.1),
    "test": lambda test: [test.statistic, test.pvalue],
    "summary": lambda summary: [len(table.data) for table in summary.tables],
    "generator": lambda generator: generator.simulate(5, rng=0),
    "model": lambda model: model.endog,
    "impulse": lambda irf: irf.irfs,
    "bands": lambda irf: irf.errband_mc(),
    "distribution": lambda distribution: distribution.ppf([0.1, 0.9]),
}


def numbers(name, value):
    return np.asarray(USES[name.split()[0]](value), dtype=float).ravel().tolist()


def models():
    process = lh.VARGenerator(
        [[-0.6, 0.1], [0.4, -0.6]], equilibrium=[200, 300], cov=np.eye(2) * 400
    )
    classes = process.simulate(25, rng=0).round().set_axis(["young", "old"], axis=1)
    classes.index = pd.Index(range(1990, 2015), name="year")
    old = classes["old"]
    data = classes.assign(snow=np.random.default_rng(0).normal(size=25))
    yield "stage", lh.StageStructuredAR(old, maturity=2, adult_survival=0.7, obs_cv=0.02)
    yield (
        "formula",
        lh.StageStructuredAR.from_formula("old ~ lag(snow)", data, maturity=1, log=True),
    )
    yield "age", lh.AgeStructuredAR(old, lifespan=2, net_maternity=[0.6, 0.4])
    yield "var", lh.AgeStructuredVAR(classes)
    yield "theta", lh.ThetaLogistic(old, dem_variance=0.2)
    yield "state_space", lh.StateSpaceAR(old)
    if hasattr(lh, "MultiSiteAR"):
        life = {"maturity": 2, "adult_survival": 0.6, "density_acts_on": "fecundity"}
        yield "arma", lh.StageStructuredARMA(old, **life)
        yield "sites", lh.MultiSiteAR(classes)
        yield "poisson", lh.StateSpaceAR(old, observation="poisson")
        yield "harvest", lh.ThetaLogistic(old, harvest=10, obs_cv=0.02, fixed={"theta": 1})


def objects():
    for kind, model in models():
        res = model.fit(reps=39, rng=0)
        yield f"model {kind}", model
        yield f"forecast {kind}", res.get_forecast(1)
        if hasattr(res, "get_prediction"):
            yield f"prediction {kind}", res.get_prediction(2014, 2014)
        yield f"test {kind}", res.test_density_dependence()
        yield f"test {kind} whiteness", res.test_whiteness()
        yield f"summary {kind}", res.summary()
        yield f"generator {kind}", res.generator()
        if hasattr(res, "irf"):  # that of a bias-corrected fit could not be pickled
            yield "impulse reps0", model.fit(reps=0).irf(3)
            yield "bands of impulse", model.fit(reps=39, rng=0, bias_correct=False).irf(3)
    yield "test turchin", lh.turchin_test(lh.datasets.load_lynx(), reps=99, rng=0)
    yield "test dennis_taper", lh.dennis_taper_test(lh.datasets.load_lynx(), reps=99, rng=0)
    weather = lh.MarkovEnvironment(good_after_good=0.7, good_after_bad=0.4)
    stages = lh.StageStructuredGenerator.from_life_history(maturity=2, adult_survival=0.7, D=2)
    yield "generator weather", weather
    yield "generator cohorts", lh.CohortLeslieGenerator(weather)
    yield "generator stages", stages
    yield "generator ages", lh.AgeStructuredGenerator([[stages.fecundity]], sd=[[0.05]])
    yield "generator host", lh.HostParasitoidGenerator()
    yield "generator ricker", lh.DelayedRickerGenerator()
    curve = partial(lh.ThetaLogisticGenerator, theta=1, r1=0.4, K=300, env_variance=0.01)
    yield "distribution stationary", curve().stationary_distribution()
    yield "distribution quasi_stationary", curve(dem_variance=0.3).quasi_stationary_distribution()


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        expected = {}
        for name, value in objects():
            if not name.startswith(tuple(sys.argv[2:]) or ""):
                continue
            archive.writestr(name, pickle.dumps(value, 4))
            expected[name] = numbers(name, value)
        archive.writestr("expected.json", json.dumps(expected))
