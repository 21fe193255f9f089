"""From real counts to the text of `summary()`, against version 0.1."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile

import pandas as pd
from harness import HERE, data_dir

RELEASE, ROOT, RUNS = "af727e7", HERE.parent.parent, 5
JOBS = {
    "Song sparrow": ("song_sparrow_mandarte", "ThetaLogistic(counts, dem_variance=0.66)"),
    "The same, no demographic variance": ("song_sparrow_mandarte", "ThetaLogistic(counts)"),
    "Rum red deer": ("red_deer_rum_stages", "AgeStructuredVAR(counts)"),
    "American redstart": ("american_redstart", "StateSpaceAR(counts)"),
    "Chamois": ("chamois_snp", "StateSpaceAR(counts, maturity=3)"),
}
PROGRAM = """
import sys, time
import pandas as pd
import lifehistory_ts as lh

assert lh.__file__.startswith(sys.argv[1]), lh.__file__
counts = pd.read_csv(sys.argv[2], index_col="year").squeeze()
start = time.process_time()
str(lh.{call}.fit(rng=0, progress=False).summary())
print(time.process_time() - start)
"""


def seconds(tree, census, call):
    tree, file = os.path.realpath(tree), (data_dir() / f"{census}.csv").resolve()
    command = [sys.executable, "-W", "ignore", "-c", PROGRAM.format(call=call), tree, file]
    # Idle threads of the linear algebra would count as processor time.
    environment = os.environ | {"PYTHONPATH": tree, "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output(command, cwd=tree, env=environment))


def tables(share, jobs):
    if data_dir() is None:
        raise SystemExit("Set LIFEHISTORY_TS_DATA to the folder of real censuses.")
    archive = subprocess.check_output(["git", "archive", RELEASE, "lifehistory_ts"], cwd=ROOT)
    runs, rows = max(int(RUNS * share), 1), []
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(release, filter="data")
        for label, job in JOBS.items():
            times = [[seconds(tree, *job) for tree in (release, ROOT)] for _ in range(runs)]
            old, new = map(min, zip(*times, strict=True))
            rows.append((label, f"`{job[1]}`", f"{old:.2f}", f"{new:.2f}", f"{old / new:.1f}"))
    caption = (
        "Processor seconds from the counts to the text of `summary()`, at the default replicates. "
        f"The two versions take turns, each time in a new process; the best of {runs} runs."
    )
    columns = ["Census", "Model", "Version 0.1", "This version", "Times faster"]
    yield caption, pd.DataFrame(rows, columns=columns)
