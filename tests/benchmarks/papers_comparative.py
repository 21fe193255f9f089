"""`ComparativeAR` on two real databases: by class, with planted series, and on held-out years."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
from comparative_runs import REAL, REPS, false_alarms, fitted, keep_all_matrices, kept, real, usable
from harness import HERE, over_series

import lifehistory_ts as lh
from tests.reference.databases import Truth, database

FEWEST_IN_CLASS = 40
PLANTED = 100
SHUFFLES = 100
LONG = 30
EARLIER_RELEASE = "442ab01"


def by_class(name):
    """Return the fit by class that a new user would make, with every default."""
    counts, traits = real(name)
    sizes = traits["taxon_class"].map(traits["taxon_class"].value_counts())
    common = traits[sizes >= FEWEST_IN_CLASS]
    model = lh.ComparativeAR.from_formula(
        "~ taxon_class", common, endog=counts[common.index], groups="source_id"
    )
    return fitted(f"by class {name}", model), common


def assumptions(name):
    model = by_class(name)[0].model
    return kept(f"assumptions {name}", lambda: model.fit(reps=REPS).check_assumptions())


def class_tables(name):
    res, traits = by_class(name)
    each = res.populations(details=True).join(traits).query("status == 'ok'")
    classes = sorted(each["taxon_class"].unique())
    means = res.get_prediction({"taxon_class": classes}).summary_frame().to_numpy()[:, [0, 2, 3]]
    overall = res.derived().loc["mu_D", ["estimate", "lower", "upper"]].to_numpy(float)
    rows = []
    for label, (mean, lower, upper) in zip([*classes, "All"], [*means, overall], strict=True):
        members = each if label == "All" else each[each["taxon_class"] == label]
        sources = members["source_id"].value_counts()
        rows.append(
            {
                "Class": label,
                "Series": len(members),
                "Sources": len(sources),
                "In the largest": sources.iloc[0],
                "Mean `mu_D`": f"{mean:.2f}",
                "95% interval": f"{lower:.2f} to {upper:.2f}",
                "Seem regulated, %": f"{100 * members['regulated'].mean():.0f}",
                "Cycle, %": f"{100 * members['cycles'].mean():.0f}",
            }
        )
    pvalue = res.wald_test_terms().table.loc["taxon_class", "pvalue"]
    caption = (
        f"**{name}**: the classes with at least {FEWEST_IN_CLASS} series, of which "
        f"{res.nobs:,} of {len(traits):,} can be used. That all classes have the same mean has "
        f"p = {pvalue:.2f} by `wald_test_terms()`."
    )
    yield caption, pd.DataFrame(rows)

    checks = assumptions(name)
    rows = [
        (label, f"{row.estimate:.2f}", f"{row.lower:.2f} to {row.upper:.2f}", f"{row.pvalue:.2g}")
        for label, row in checks.iterrows()
    ]
    header = ["Assumption", "Mean `mu_D`", "95% interval", "p of no regulation"]
    yield (
        f"Its `check_assumptions()`, with `reps={REPS}`. {checks.attrs['notes'][0]}",
        pd.DataFrame(rows, columns=header),
    )


def planted(name, strength):
    """Plant series of a known strength in a real database, unmarked and then as a category."""
    counts, traits = usable(name)
    rng = np.random.default_rng([len(name), round(10 * strength)])
    simulated = database(PLANTED, rng, Truth(strength))[0]
    both = counts.rename(columns=str).join(simulated, how="outer")
    sources = pd.Series([*traits["source_id"], *simulated.columns], both.columns)
    is_planted = pd.Series(both.columns.isin(simulated.columns), both.columns, name="planted")

    model = lh.ComparativeAR(both, groups=sources)
    hidden = fitted(f"hidden {name} {strength}", model, test=False, reps=REPS)
    each = hidden.populations().loc[simulated.columns]
    is_covered = (each["lower"] <= strength) & (strength <= each["upper"])
    model = lh.ComparativeAR(both, is_planted, groups=sources)
    marked = fitted(f"marked {name} {strength}", model, reps=REPS)
    others, category = marked.get_prediction({"planted": [0, 1]}).summary_frame().to_numpy()
    return {
        "Database": name,
        "Real series": counts.shape[1],
        "Planted `mu_D`": strength,
        "Covered, %": f"{100 * is_covered.mean():.0f}",
        "Median estimate": f"{each['estimate'].median():.2f}",
        "As a category": f"{category[0]:.2f} ({category[2]:.2f} to {category[3]:.2f})",
        "The others": f"{others[0]:.2f}",
        "p of the difference": f"{marked.pvalues['planted']:.2g}",
    }


def shuffled(name, number):
    """Draw whole sources until there are 100 to 200 series, and shuffle a class among them."""
    keep_all_matrices()
    counts, traits = usable(name)
    rng = np.random.default_rng([len(name), number])
    sizes = traits["source_id"].value_counts()
    wanted = rng.integers(100, 201)
    sources = []
    for source in rng.permutation(sizes.index):
        if sizes[[*sources, source]].sum() <= wanted:
            sources.append(source)
    sample = traits[traits["source_id"].isin(sources)]
    is_bird = (sample["taxon_class"] == "Aves").groupby(sample["source_id"]).first()
    category = sample["source_id"].map(pd.Series(rng.permutation(is_bird), is_bird.index))
    model = lh.ComparativeAR(
        counts[sample.index], category.rename("bird"), groups=sample["source_id"]
    )
    res = fitted(f"shuffled {name} {number}", model, test=False, reps=REPS, rng=number)
    return false_alarms(res, "bird")


# This runs on today's code and on the earlier release. At the parameters that fit the early halves,
# it prints the log-likelihood of each whole series less that of its early half.
_HELD_OUT = """
import json, sys
import numpy as np, pandas as pd
import lifehistory_ts as lh

whole, early, traits = pd.read_pickle(sys.argv[1])
models = [lh.ComparativeAR.from_formula("~ taxon_class", traits, endog=c) for c in (early, whole)]
logs = []
if hasattr(models[0]._database, "hierarchy"):
    from lifehistory_ts.models.comparative.estimation import strength_weights
    params = models[0].fit()._fit.record.estimates.extra["best"]
    for model in models:
        h = model._database.hierarchy()
        rows = strength_weights(h.log_means(params) - np.log(h.limits), params[h.width])
        likelihoods = ((rows @ h.grid.relative)[:, 0] * h.nuisance_weights(params)).sum(axis=1)
        logs.append(np.log(likelihoods) + h.grid.log_peak)
else:
    from lifehistory_ts.models.comparative.processes import WALK_KINDS
    from lifehistory_ts.models.comparative.search import local_maxima
    mixture = models[0]._database.mixture
    params = local_maxima(mixture, models[0]._database.tables().relative)[0].params
    for model in models:
        tables = model._database.tables()
        # The years of a bend depend on a series' span, so the ratio would not be a density.
        relative, walks = tables.relative.copy(), np.arange(-len(WALK_KINDS), 0)
        relative[:, walks[np.array(WALK_KINDS) == "bent"]] = relative[:, walks[:1]]
        logs.append(mixture.scores(params, relative)[0] + tables.log_peak)
print(json.dumps((logs[1] - logs[0]).tolist()))
"""


def held_out(name):
    """Compare the log density of later halves, given the earlier, with the earlier release's."""
    counts, traits = usable(name, LONG)
    early = counts.where(counts.notna().cumsum() <= counts.count() // 2)
    sizes = traits["taxon_class"].map(traits["taxon_class"].value_counts())
    keep = (early.nunique() > 2) & (sizes >= FEWEST_IN_CLASS)
    root = HERE.resolve().parent.parent
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.pickle")
        pd.to_pickle((counts.loc[:, keep], early.loc[:, keep], traits[keep]), data)
        archive = subprocess.check_output(
            ["git", "archive", EARLIER_RELEASE, "lifehistory_ts"], cwd=root
        )
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        scores = []
        for code in (root, folder):
            command = [sys.executable, "-c", _HELD_OUT, str(data)]
            env = os.environ | {"PYTHONPATH": str(code)}
            scores.append(json.loads(subprocess.check_output(command, cwd=code, env=env)))
    gain = pd.Series(np.subtract(*scores), traits.index[keep])
    by_source = (gain - gain.mean()).groupby(traits["source_id"]).sum()
    return {
        "Database": name,
        "Series": len(gain),
        "Mean gain": f"{gain.mean():.2f}",
        "Its SE, by source": f"{np.sqrt((by_source**2).sum()) / len(gain):.2f}",
        "Median gain": f"{gain.median():.2f}",
        "Better, %": f"{100 * (gain > 0).mean():.0f}",
    }


def tables(share, jobs):
    for name in REAL:
        yield from class_tables(name)

    caption = (
        f"{PLANTED} simulated series, planted among the real ones that have at least 15 counts, "
        f"with `groups` and `reps={REPS}`. First nothing marks them, and the table gives how often "
        "`populations()` covers their strength. Then they are a category."
    )
    yield caption, pd.DataFrame([planted(name, mu) for name in REAL for mu in (0.2, 0.5)])

    count = max(round(SHUFFLES * share), 2)
    rows = []
    for name in REAL:
        outcomes = over_series(partial(shuffled, name), count, jobs)
        rows.append((name, count, *(f"{100 * outcomes[c].mean():.0f}" for c in ("found", "wald"))))
    caption = (
        "False alarms at the 5% level, in percent, for a category that means nothing. Each sample "
        "has 100 to 200 real series from whole sources, among which the label of being a bird is "
        f"shuffled. It is fitted with `groups` and `reps={REPS}`."
    )
    yield caption, pd.DataFrame(rows, columns=["Database", "Samples", "`pvalues`", "`t_test`"])

    caption = (
        f"Series with at least {LONG} counts, fitted by class on their first halves. The gain is "
        "in the log density of each second half, given the first, over the model of version 0.3, "
        "which had one lag and no class of walks."
    )
    rows = [kept(f"held out {name}", partial(held_out, name)) for name in REAL]
    yield caption, pd.DataFrame(rows)
