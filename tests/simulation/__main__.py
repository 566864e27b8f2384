"""Run every scenario, write each figure to docs/coverage.csv, and print the tables of docs/inference.md."""

import argparse
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import polars as pl

from . import report
from .measure import SCENARIOS, scenario


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--folder", type=Path, help="keep each scenario's figures here, so that a run can be resumed")
    parser.add_argument("--missing", action="store_true", help="keep the recorded figures, and run only the others")
    arguments = parser.parse_args()
    kept = [report.recorded()] if arguments.missing else []
    done = {key for results in kept for key in results.select("estimator", "condition").rows()}
    work = [key for key in SCENARIOS if key not in done]
    os.environ.update(OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as temporary, ProcessPoolExecutor(arguments.jobs, spawn) as pool:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        results = pl.concat([*kept, *pool.map(partial(scenario, folder), work)])
    results.write_csv(report.RESULTS, float_precision=4)
    print(*report.tables(report.recorded()).values(), sep="\n\n")


if __name__ == "__main__":
    main()
