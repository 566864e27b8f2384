"""Scan Parquet, join, filter, correct and write the result, without ever holding the cohort in memory.

    python examples/etl_to_analysis.py [FOLDER] [--rows 200000]

It first writes a simulated cohort. With no folder, everything goes to a temporary one.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import polars_mecor as pm

ROWS_PER_FILE = 1_000_000
SCANNED = 2000


def write_cohort(folder: Path, rows: int) -> None:
    """Everyone's waist size, and body fat from MRI for a few. The true coefficient of body fat is 0.5."""
    (folder / "cohort").mkdir(parents=True, exist_ok=True)
    scans = []
    for part, start in enumerate(range(0, rows, ROWS_PER_FILE)):
        n = min(ROWS_PER_FILE, rows - start)
        people = pm.datasets.covariate_validation(n, subset=min(SCANNED / rows, 1), seed=part).select(
            id=pl.int_range(start, start + n),
            insulin="y",
            waist=90 + 10 * pl.col("x_star"),
            fat_mri="x",
            age=55 + 10 * pl.col("z"),
            sex=pl.Series(np.random.default_rng([part, 1]).choice(["female", "male"], n)),
        )
        people.drop("fat_mri").write_parquet(folder / "cohort" / f"{part}.parquet")
        scans.append(people.select("id", "fat_mri").drop_nulls())
    pl.concat(scans).write_parquet(folder / "mri.parquet")


def analyse(folder: Path) -> None:
    result = (
        pl.scan_parquet(folder / "cohort" / "*.parquet")
        .join(pl.scan_parquet(folder / "mri.parquet"), on="id", how="left")
        .filter(pl.col("age") >= 40)
        .mecor.regcal("insulin", [pm.Validation("waist", reference="fat_mri"), "age", "sex"])
    )
    result.write_csv(folder / "result.csv")
    print(
        result.select("term", "estimate", "conf_low", "conf_high", "naive_estimate", "n_obs").write_csv(
            float_precision=3
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--rows", type=int, default=200_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        write_cohort(arguments.folder or Path(temporary), arguments.rows)
        analyse(arguments.folder or Path(temporary))
