"""Run every scenario, write each figure to docs/coverage.csv, and print the tables of docs/inference.md."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import polars as pl

from tests.helpers import ROOT

from . import estimators, report, worlds
from .measure import scenario

RESULTS = ROOT / "docs" / "coverage.csv"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--tables", action="store_true", help="only print the tables, from the figures already written")
    arguments = parser.parse_args()
    if not arguments.tables:
        designs = [(True, estimators.LINEAR, worlds.LINEAR), (False, estimators.NONLINEAR, worlds.NONLINEAR)]
        work = [
            (linear, j, condition)
            for linear, calls, conditions in designs
            for condition in conditions
            for j in range(len(calls))
        ]
        os.environ.update(OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
        with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
            pl.concat(pool.map(scenario, *zip(*work, strict=True))).write_csv(RESULTS, float_precision=4)
    print(*report.tables(pl.read_csv(RESULTS)).values(), sep="\n\n")


if __name__ == "__main__":
    main()
