"""Real files and a whole database: what is read, what is fitted, and why the rest is not."""

import re
import warnings

import numpy as np
import pandas as pd
from harness import data_dir
from joblib import Parallel, delayed

import lifehistory_ts as lh

RUNS = {
    "`StageStructuredAR`": (lh.StageStructuredAR, {"maturity": 1, "reps": 200}),
    "On logs, maturity 3": (lh.StageStructuredAR, {"maturity": 3, "log": True, "reps": 200}),
    "`ThetaLogistic`": (lh.ThetaLogistic, {"reps": 40}),
    "`StateSpaceAR`": (lh.StateSpaceAR, {"reps": 40}),
}
CAUSES = {
    "negative values": "is negative in",
    "zeros": "is zero in",
    "values below 1": "is below 1",
    "too few consecutive years": "Too few years",
    "no noise to learn from": "is constant|exactly linear|no noise",
    "an unforeseen error": "unexpectedly",
}
CHUNK = 100


def span(counts):
    counts = counts.dropna()
    return f"{len(counts)} years, {counts.index[0]}-{counts.index[-1]}, sum {counts.sum():g}"


def start(counts):
    return f"{counts.count()} years, the first {counts.iloc[0]:g}"


SAVED = {
    "isle_royale_2019": (lambda t: span(t["moose"]), "61 years, 1959-2019, sum 62259"),
    "loups_france": (lambda t: span(t["cmr"]), "26 years, 1995-2020, sum 5565.8"),
    "rum_pop_est": (lambda t: start(t["Hinds"]), "50 years, the first 79"),
    "parus_comments": (lambda t: f"{t['pop'].iloc[0]:g} in {t.index[0]}", "148 in 1960"),
    "hudson_bay_lynx_hare": (lambda t: start(t["Hare"]), "21 years, the first 30"),
    "lpi_first_200_rows": (
        lambda t: f"{t.shape[1]} series, {t.count().sum()} counts",
        "200 series, 1077 counts",
    ),
}


def recording_warnings(function, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*args, **options), len(caught)


def saved_files(folder):
    rows = []
    for name, (describe, expected) in SAVED.items():
        table, warned = recording_warnings(lh.read_census, folder / f"{name}.csv")
        rows.append((f"`{name}.csv`", expected, describe(table), warned))
    return pd.DataFrame(rows, columns=["File", "Right result", "Read", "Warnings"])


def other_censuses(folder):
    """Every column of the single censuses, on their own years."""
    paths = [path for path in sorted(folder.glob("*.csv")) if not path.stem.startswith("gpdd")]
    tables = {path.stem: pd.read_csv(path, index_col=0).select_dtypes("number") for path in paths}
    wide = pd.concat(tables, axis=1)
    return wide.set_axis([" ".join(label) for label in wide], axis=1)


def fit_all(run, database, others, jobs):
    """In chunks, so that warnings are counted in the process that gives them."""
    fit = delayed(recording_warnings)
    model, options = RUNS[run]
    wide = pd.concat([database.rename(columns=str), others], axis=1).sort_index()
    wide, options = wide.rename_axis("year"), {"rng": 0, "progress": False, **options}
    parts = Parallel(jobs)(
        fit(lh.fit_many, model, wide.iloc[:, at : at + CHUNK], **options)
        for at in range(0, wide.shape[1], CHUNK)
    )
    return pd.concat(table for table, _ in parts), sum(warned for _, warned in parts)


def has_unexplained_nan(row):
    """Whether some NaN has no sentence in the notes that names its quantity and says so."""
    sentences = [s for s in re.split(r"(?<=\.) ", row["notes"]) if re.search("NaN|undefined", s)]
    names = {re.sub("_(lower|upper|fdr)$", "", name) for name in row.index[row.isna()]}
    patterns = ["p-value" if name == "pvalue" else rf"\b{name}\b" for name in names]
    return not all(any(re.search(pattern, s) for s in sentences) for pattern in patterns)


def outcome(table, warned):
    ok = table[table["status"] == "ok"]
    messages = table.loc[table["status"] == "failed", "message"]
    cause = pd.Series(
        np.select([messages.str.contains(words) for words in CAUSES.values()], list(CAUSES), "")
    )
    name = "mu_D" if "mu_D" in ok else "gamma"
    outside = (ok[name] < ok[f"{name}_lower"]) | (ok[name] > ok[f"{name}_upper"])
    return {
        "Series": len(table),
        "Fitted": len(ok),
        **{f"Failed: {name}": int((cause == name).sum()) for name in CAUSES},
        "Failed: another stated reason": int((cause == "").sum()),
        "Fitted, with a NaN": int(ok.isna().any(axis=1).sum()),
        "Fitted, with a NaN that no note explains": int(
            ok.apply(has_unexplained_nan, axis=1).sum()
        ),
        "Strength of regulation outside its interval": int(outside.sum()),
        "Regulation found beside a strength of 0": int(
            (ok[name][ok["pvalue"] <= 0.05] < 1e-4).sum()
        ),
        "Warnings": warned,
    }


def tables(share, jobs):
    if (folder := data_dir()) is None:
        raise SystemExit("Set LIFEHISTORY_TS_DATA to the folder of real censuses.")
    caption = (
        "Six census files as their authors saved them, each read by `read_census(path)` with no "
        "other argument. The Isle Royale file warns that three columns of entries such as "
        "`0.79 (0.12)` are left out."
    )
    yield caption, saved_files(folder / "as-saved")

    # It warns of eight series that are made of 9, 99, 999 and so on.
    wide, _ = recording_warnings(lh.read_census, folder / "gpdd_annual_long.csv", by="series_id")
    wide = wide.iloc[:, :: round(1 / share)]
    others = other_censuses(folder)
    found = pd.DataFrame({run: outcome(*fit_all(run, wide, others, jobs)) for run in RUNS})
    caption = (
        "The unrestricted annual series of the Global Population Dynamics Database (NERC Centre "
        f"for Population Biology 2010) and {others.shape[1]} series of other censuses, through "
        "`fit_many`, intervals and tests included. The autoregressions have 200 replicates and the "
        "others 40: enough to run every step, too few to publish."
    )
    yield caption, found.rename_axis("Outcome").reset_index()
