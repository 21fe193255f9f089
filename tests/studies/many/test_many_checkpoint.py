import dataclasses
import errno
import io
import json
import os
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import lifehistory_ts as lh
from lifehistory_ts.studies.many import checkpoint, file_lock
from lifehistory_ts.studies.many import run as many

WIDE = lh.ARGenerator([0.9], mean=200, sigma2=100).simulate(20, reps=6, rng=0).round()
WIDE.index = pd.Index(range(1980, 2000), name="year")
WIDE[5] = 7.0  # fails

# Stalls in its fourth series, so that the kill always comes in the middle of the run.
DOOMED_RUN = """
import sys, time
import lifehistory_ts as lh
from lifehistory_ts.studies.many import run as many

def stalling(study, key, *rest, fit=many.fit_series):
    if key == "3":
        print("stalled", flush=True)
        time.sleep(120)
    return fit(study, key, *rest)

many.fit_series = stalling
data = lh.read_census(sys.argv[1], header_row=1)
lh.fit_many(lh.StageStructuredAR, data, maturity=1, reps=100, checkpoint=sys.argv[2])
"""


def fit(path, data=WIDE, model=lh.StageStructuredAR, **changes):
    settings = {"maturity": 1, "reps": 100, "rng": 0, **changes}
    return lh.fit_many(model, data, checkpoint=path, **settings)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture
def fitted(monkeypatch):
    """The keys of the series that get fitted."""
    keys, original = [], many.fit_series

    def counting(study, key, *rest):
        keys.append(key)
        return original(study, key, *rest)

    monkeypatch.setattr(many, "fit_series", counting)
    return keys


def test_killed_run_resumes_without_loss(path, fitted):
    WIDE.to_csv(data := path.with_suffix(".csv"))
    command = [sys.executable, "-c", DOOMED_RUN, data, path]
    root = Path(lh.__file__).parent.parent
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root) as run:
        try:
            assert run.stdout.readline() == "stalled\n"
            before = path.read_bytes()
            with pytest.raises(ValueError, match="Another run is writing"):
                fit(path, rng=None)
            assert path.read_bytes() == before
        finally:
            run.kill()
    resumed = fit(path, rng=None)
    assert fitted == ["3", "4", "5"]
    assert_frame_equal(resumed, fit(None, rng=resumed.attrs["seed"]), check_exact=True)


def test_finished_run_is_read_back_from_any_shape_and_order(path, fitted):
    first = fit(path)
    assert np.isinf(first["K_upper"]).any() and first["status"].iloc[-1] == "failed"
    long = WIDE.stack().astype(int).rename("n").reset_index().iloc[::-1]
    again = fit(path, long, by="run", maturity=1.0)
    assert len(fitted) == 6
    assert_frame_equal(again.iloc[::-1], first, check_exact=True, check_index_type=False)


def test_cut_and_damaged_lines_are_fitted_again(path, fitted):
    first = fit(path)
    lines = path.read_bytes().splitlines(keepends=True)
    lines[2] = lines[2].replace(b'"nobs": 19', b'"nobs": 18')
    path.write_bytes(b"".join(lines)[:-20])
    for _ in range(2):
        assert_frame_equal(fit(path), first, check_exact=True)
    assert fitted[6:] == ["1", "5"]


def test_unforeseen_failure_is_tried_again(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lh.StageStructuredAR, "fit", lambda *_, **__: [][0])
        assert (fit(path)["status"] == "failed").all()
    assert_frame_equal(fit(path), fit(None))


RAIN = WIDE[4].rename("rain") ** 2


@pytest.mark.parametrize(
    ("changes", "what"),
    [
        ({"data": WIDE.mask(WIDE[0].iloc[3] == WIDE, 1.0)}, "data"),
        ({"data": WIDE.iloc[:, :4]}, "data"),
        ({"data": WIDE.set_axis(WIDE.index + 1)}, "data"),
        ({"data": WIDE.rename(columns={0: 1, 1: 0})}, "data"),
        ({"model": lh.StateSpaceAR}, "model"),
        ({"maturity": 2}, "maturity"),
        ({"log": True}, "log"),
        ({"exog": RAIN + (RAIN.index == 1990)}, "exog"),
        ({"options": pd.Series(0.5, WIDE.columns, name="adult_survival")}, "options"),
        ({"params": "b1"}, "params"),
        ({"alpha": 0.1}, "alpha"),
        ({"reps": 101}, "reps"),
        ({"bias_correct": False}, "bias_correct"),
        ({"rng": 1}, "rng"),
    ],
)
def test_other_data_or_settings_are_refused(path, changes, what):
    fit(path, exog=RAIN, reps=0)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"differ in {what}\\."):
        fit(path, **{"exog": RAIN, "reps": 0, **changes})
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", [b"year,count\n1990,4\n", b"[1]\n", b"\x80\x04K\x01."])
def test_another_file_is_left_alone(path, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="is not a checkpoint"):
        fit(path)
    assert path.read_bytes() == content


def test_file_is_strict_json_and_a_newer_format_is_refused(path):
    fit(path)
    lines = path.read_text().splitlines()
    header, *rows = (json.loads(line, parse_constant=pytest.fail) for line in lines)
    assert (header["format"], len(rows)) == (2, 6)
    path.write_text(json.dumps({**header, "format": 3}))
    with pytest.raises(ValueError, match="format 3"):
        fit(path)


def as_format_1(path):
    """The lines that version 0.1.0 would have written for this run."""
    header, *entries = map(json.loads, path.read_text().splitlines())
    lines = [{**header, "format": 1, "version": "0.1.0"}]
    for entry in entries:
        row = {name: cell for name, cell in entry["row"].items() if name not in ("run", "version")}
        lines.append({"row": row, "check": zlib.crc32(json.dumps(row).encode())})
    return [json.dumps(line) + "\n" for line in lines]


def test_earlier_version_is_read_whole_or_resumed_and_named(path, fitted):
    first = fit(path)
    path.write_text("".join(lines := as_format_1(path)))
    assert_frame_equal(fit(path), first)
    path.write_text("".join(lines[:3]))
    for _ in range(2):  # the finished file still tells the versions apart
        with pytest.warns(lh.LifeHistoryWarning, match="2 made by 0.1.0") as caught:
            table = fit(path)
        assert caught[0].filename == __file__
        assert_frame_equal(table.drop(columns="notes"), first.drop(columns="notes"))
        said = table["notes"].str.startswith("This row was made by lifehistory_ts 0.1.0.")
        assert said.tolist() == [True, True, False, False, False, False]
        assert all(map(str.endswith, table["notes"], first["notes"]))
    assert fitted[6:] == ["2", "3", "4", "5"]


@pytest.mark.parametrize("lines_of", [as_format_1, lambda path: path.read_text().splitlines(True)])
def test_rows_of_another_run_are_never_returned(path, fitted, lines_of):
    first = fit(path)
    fit(other := path.with_name("other"), maturity=3)
    own, foreign = lines_of(path), lines_of(other)
    path.write_text("".join(own[:3] + foreign))
    with pytest.warns(lh.LifeHistoryWarning) as caught:
        table = fit(path)
    assert "The 4 series whose rows may be that run's" in str(caught[0].message)
    assert_frame_equal(table.drop(columns="notes"), first.drop(columns="notes"))
    assert fitted[12:] == ["2", "3", "4", "5"]


def test_run_that_began_meanwhile_is_noticed(path, monkeypatch):
    """Both runs found no file, and the other ended before this one took the lock."""
    recording = many.Checkpoint.recording

    def overtaken(checkpoint, run):
        monkeypatch.undo()
        fit(path, maturity=3)
        return recording(checkpoint, run)

    monkeypatch.setattr(many.Checkpoint, "recording", overtaken)
    with pytest.raises(ValueError, match="differ in maturity"):
        fit(path)


def test_second_writer_in_one_process_is_refused_until_the_first_ends(path):
    with many.Checkpoint(path).recording({"rng": 0}):
        second = many.Checkpoint(path).recording({"rng": 0})
        with pytest.raises(ValueError, match="Another run is writing"), second:
            pass
    with many.Checkpoint(path).recording({"rng": 0}):
        assert len(path.read_text().splitlines()) == 1


@pytest.fixture
def smb_share(monkeypatch, path):
    """Make locks mandatory, as `man 2 flock` says of SMB: other descriptors' I/O gets EACCES."""

    class SharedFile(io.FileIO):
        def check_lock(self):
            if file_lock._locked_descriptors - {self.fileno()}:
                raise PermissionError(errno.EACCES, "Permission denied")

        def readinto(self, buffer):
            self.check_lock()
            return super().readinto(buffer)

        def write(self, content):
            self.check_lock()
            return super().write(content)

    def open_on_share(self, mode="r", *args, local_open=Path.open, **kwargs):
        if self != path:
            return local_open(self, mode, *args, **kwargs)
        buffered = io.BufferedRandom if "+" in mode else io.BufferedReader
        return buffered(SharedFile(self, mode))

    monkeypatch.setattr(Path, "open", open_on_share)


def test_a_run_starts_and_resumes_on_an_smb_share(path, fitted, smb_share):
    first = fit(path)
    with open(path, "r+b") as file:
        file.truncate(sum(map(len, file.readlines()[:4])) + 20)
    assert_frame_equal(fit(path), first, check_exact=True)
    assert fitted[6:] == ["3", "4", "5"]


def test_a_second_run_on_an_smb_share_is_told_of_the_first(path, smb_share):
    with many.Checkpoint(path).recording({"rng": 0}), pytest.raises(ValueError) as caught:
        fit(path)
    assert "Another run is writing" in str(caught.value)


ORPHANING_RUN = """
import os, runpy, sys

sole_writer = runpy.run_path(sys.argv[2])["sole_writer"]
with open(sys.argv[1], "ab") as file, sole_writer(file.fileno(), "refused"):
    if os.fork() == 0:
        print("forked", flush=True)
        sys.stdin.read()
    os._exit(0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_worker_that_outlives_its_run_holds_no_lock(path):
    command, pipe = (
        [sys.executable, "-c", ORPHANING_RUN, path, checkpoint.__file__],
        subprocess.PIPE,
    )
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as run:
        assert run.stdout.readline() == "forked\n"
        run.wait()
        assert len(fit(path, reps=0)) == 6


def test_header_cut_short_starts_again_but_rows_are_not_thrown_away(path):
    data = WIDE.iloc[:, :1]
    first = fit(path, data, reps=0)
    header, row = path.read_bytes().splitlines(keepends=True)
    for length in (1, 20, 100, len(header) - 2, len(header) - 1):
        path.write_bytes(header[:length])
        assert_frame_equal(fit(path, data, reps=0), first)
        assert path.read_bytes() == header + row
    path.write_bytes(damaged := header[:100] + b"\n" + row)
    with pytest.raises(ValueError, match=r"first line of the checkpoint .* is damaged"):
        fit(path, data, reps=0)
    assert path.read_bytes() == damaged


@pytest.mark.parametrize("number", [1, 2])
def test_each_format_stays_readable(path, number):
    """The digests and the seeds of series are part of the format too."""
    path.write_bytes((Path(__file__).parent / f"checkpoint_format_{number}.jsonl").read_bytes())
    row = fit(path, pd.DataFrame({"a": [5, 9, 4, 8, 7, 3, 6, 9]}, range(1990, 1998))).loc["a"]
    assert (row["mu_D"], row["mu_D_upper"], row["notes"]) == (0.25, np.inf, "Saved.")
    assert row["seed"] == 228069514399601


class FewReps(lh.StageStructuredAR):
    """Like StateSpaceAR, whose default falls with the lags, but quick."""

    traits = dataclasses.replace(lh.StageStructuredAR.traits, default_reps=1000)

    def fit(self, *, reps=None, **settings):
        return super().fit(reps=reps or (1000 if self.maturity == 1 else 200), **settings)


def test_the_seed_alone_repeats_a_row_with_default_replicates(path):
    life = pd.DataFrame({"maturity": [1, 2]}, pd.Index([0, 1], name="run"))
    table = lh.fit_many(FewReps, WIDE[[0, 1]], options=life, rng=0)
    for series, row in table.iterrows():
        res = FewReps(WIDE[series], maturity=series + 1).fit(rng=row["seed"])
        assert row["mu_D_upper"] == res.derived().loc["mu_D", "upper"]
        assert row["notes"] == " ".join(res.notes)
    assert table.attrs["reps"] is None
    for _ in ("fresh", "resumed"):
        assert fit(path, WIDE[[0, 5]], FewReps, maturity=2, reps=None).attrs["reps"] == 200


def test_a_run_begun_with_the_most_default_replicates_resumes_with_them(path):
    whole = fit(path, WIDE[[0, 1]], FewReps, maturity=2, reps=1000)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:2]))
    resumed = fit(path, WIDE[[0, 1]], FewReps, maturity=2, reps=None)
    assert_frame_equal(resumed.drop(columns="notes"), whole.drop(columns="notes"))
    assert resumed["notes"].str.endswith("pass reps=1000 with its seed.").all()


def test_a_level_that_needs_more_replicates_gets_them_and_says_so():
    table = fit(None, WIDE[[0]], FewReps, maturity=2, reps=None, alpha=0.005)
    assert table.loc[0, "notes"].endswith("pass reps=1000 with its seed.")


def test_a_state_space_run_with_the_most_default_replicates_says_so(path, monkeypatch):
    traits = dataclasses.replace(lh.StateSpaceAR.traits, default_reps=39)  # so that it is quick
    monkeypatch.setattr(lh.StateSpaceAR, "traits", traits)
    fit(path, WIDE[[0]], lh.StateSpaceAR, reps=39)
    resumed = fit(path, WIDE[[0]], lh.StateSpaceAR, reps=None)
    assert resumed["notes"].str.endswith("pass reps=39 with its seed.").all()


def test_a_run_whose_options_once_missed_a_series_by_its_spelling_resumes(path):
    counts = WIDE[[0, 1]].set_axis(["vole", "shrew"], axis=1)
    # Version 0.3 read the row "Shrew" as it still reads "mole": as that of no series.
    earlier = fit(path, counts, options=pd.DataFrame({"log": True}, ["vole", "mole"]))
    options = pd.DataFrame({"log": True}, ["vole", "Shrew"])
    assert_frame_equal(fit(path, counts, options=options), earlier)
    assert (fit(None, counts, options=options)["status"] == "ok").all()
