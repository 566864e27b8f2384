"""Run every scenario, write each figure to docs/coverage.csv, and print the tables of docs/inference.md."""

import argparse
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import polars as pl

from tests.helpers import ROOT

from . import estimators, report, worlds
from .measure import scenario

RESULTS = ROOT / "docs" / "coverage.csv"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--folder", type=Path, help="keep each scenario's figures here, so that a run can be resumed")
    arguments = parser.parse_args()
    designs = [(estimators.LINEAR, worlds.LINEAR), (estimators.NONLINEAR, worlds.NONLINEAR)]
    work = [(j, condition) for calls, conditions in designs for condition in conditions for j in range(len(calls))]
    os.environ.update(OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as temporary, ProcessPoolExecutor(arguments.jobs, spawn) as pool:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        pl.concat(pool.map(partial(scenario, folder), *zip(*work, strict=True))).write_csv(RESULTS, float_precision=4)
    print(*report.tables(pl.read_csv(RESULTS)).values(), sep="\n\n")


if __name__ == "__main__":
    main()
