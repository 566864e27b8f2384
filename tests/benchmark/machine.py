"""Measure what a fit costs the machine: processor time beside busy processes, and the system's share of it.

Each figure comes from a fresh process that reads its rows from a file. A process that has just simulated them has
memory to spare, which would hide the cost of asking the system for more.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import polars as pl

import polars_mecor as pm
from tests.benchmark.data import MILLION, SURVIVAL, outcomes
from tests.benchmark.timing import line, shown, within

FITS = {
    "Linear": partial(pm.regcal, outcome="y"),
    "Logistic": partial(pm.regcal, outcome="ill", family="binomial"),
    "Cox": partial(pm.regcal, outcome=SURVIVAL, family="cox"),
    "`mle`": partial(pm.mle, outcome="ill", family="binomial"),
    "`debias`": partial(pm.debias, outcome="y"),
}
THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def processor_times(path, names, least_seconds):
    """Each fit's mean user and system time, in all threads, over at least so many seconds of runs after a warm-up."""
    frame = pl.read_parquet(path).rechunk()
    predictors = [pm.Validation("w", "x"), *(name for name in frame.columns if name.startswith("z"))]
    found = {}
    for name in names:
        FITS[name](frame, predictors=predictors)
        before, start, runs = os.times(), time.perf_counter(), 0
        while time.perf_counter() - start < least_seconds:
            FITS[name](frame, predictors=predictors)
            runs += 1
        found[name] = (np.subtract(os.times()[:2], before[:2]) / runs).tolist()
    return found


def in_fresh_process(path, names, least_seconds, *, one_blas_thread=False):
    env = {name: value for name, value in os.environ.items() if name not in THREAD_SETTINGS}
    env |= dict.fromkeys(THREAD_SETTINGS, "1") if one_blas_thread else {}
    command = [sys.executable, "-m", __name__, json.dumps([str(path), list(names), least_seconds])]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=env).stdout)


@contextmanager
def busy_processes():
    """Keep every core busy. Each process also ends by itself if this one is killed."""
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(100_000))"
    processes = [subprocess.Popen([sys.executable, "-c", spin]) for _ in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def busy(folder):
    path = folder / "busy.parquet"
    for n_terms in 5, 20, 50:
        outcomes(200_000, n_terms - 2).write_parquet(path)
        with busy_processes():
            ours, base = (in_fresh_process(path, FITS, 2, one_blas_thread=one) for one in (False, True))
        for name in FITS:
            work = f"{name}, 200,000 rows and {n_terms} terms, processor time on a busy machine"
            within(work, sum(ours[name]), "one BLAS thread", sum(base[name]))


def system(folder):
    path = folder / "system.parquet"
    outcomes(MILLION).write_parquet(path)
    for name in FITS:
        user, kernel = in_fresh_process(path, [name], 4)[name]
        total = user + kernel
        line(
            f"{name}, 1 million rows, system time",
            shown(kernel),
            f"processor time, {shown(total)}",
            f"{kernel / total:.0%}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pm.MecorWarning)
    print(json.dumps(processor_times(*json.loads(sys.argv[1]))))
