"""Pickle what a user of `ComparativeAR` in release 442ab01 may have kept, beside its numbers.

It was run once, as make_released_objects.py describes, to write comparisons_442ab01.zip.
"""

import json
import pickle
import sys
import zipfile

import numpy as np
import pandas as pd

import lifehistory_ts as lh

# By the first word of an object's name: what is asked of it, then and now.
USES = {
    "prediction": lambda prediction: [prediction.predicted_mean, prediction.se_mean],
    "results": lambda res: [
        *res.populations()[["estimate", "lower", "upper"]].to_numpy().ravel(),
        *res.derived(0.1).drop(columns="method").to_numpy().ravel(),
        *res.conf_int().to_numpy().ravel(),
        *res.pvalues,
        res.t_test("mass = 0").pvalue,
        res.test_density_dependence().statistic,
        res.aic,
    ],
    "summary": lambda summary: [len(table.data) for table in summary.tables],
    "generator": lambda generator: generator.simulate(5, rng=0),
    "model": lambda model: model.endog,
}


def numbers(name, value):
    return np.asarray(USES[name.split()[0]](value), dtype=float).ravel().tolist()


def objects():
    """Yield each object with its name. Each is pickled before anything more is asked of it."""
    traits = pd.DataFrame({"mass": np.linspace(-1, 1, 8)}, [f"p{i}" for i in range(8)])
    generator = lh.ARGenerator([0.5], mean=500, sigma2=900)
    counts = generator.simulate(30, reps=8, rng=0).round().set_axis(traits.index, axis=1)
    new = pd.DataFrame({"mass": [-0.5, 0.5]}, ["small", "large"])
    groups = pd.Series([0, 1, 2, 3] * 2, traits.index)
    yield "prediction fresh", lh.ComparativeAR(counts, traits).fit().get_prediction(new)
    res = lh.ComparativeAR(counts, traits, groups=groups).fit()
    yield "prediction fresh with groups", res.get_prediction(new)
    yield "summary", res.summary()
    yield "prediction after the summary", res.get_prediction(new)
    res.derived(0.1)
    yield "results", res
    yield "prediction of loaded results", pickle.loads(pickle.dumps(res)).get_prediction(new)
    yield "generator", res.generator()
    yield "model", res.model


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_LZMA) as archive:
        expected = {}
        for name, value in objects():
            archive.writestr(name, pickle.dumps(value))
            expected[name] = numbers(name, pickle.loads(pickle.dumps(value)))
        archive.writestr("expected.json", json.dumps(expected))
