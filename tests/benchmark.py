"""Measure each speed and memory target beside its yardstick.

    python -m tests.benchmark [--folder FOLDER] [--only WORD...]

The large rows write 100 million rows of Parquet (7 GB) to a temporary folder, or keep them in --folder for next time.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lifelines
import numpy as np
import polars as pl
import statsmodels.api as sm

import polars_mecor as pm

MILLION = 1_000_000
COVARIATES = [f"z{j}" for j in range(5)]
VALIDATED = [pm.Validation("w", "x"), *COVARIATES]
REPLICATED = [pm.Replicates(["w", "w2", "w3"]), *COVARIATES]
LINEAR_CALLS = {
    "standard": "'y', [pm.Validation('w', 'x'), *Z]",
    "validation": "'y', [pm.Validation('w', 'x'), *Z], method='validation'",
    "efficient": "'y', [pm.Validation('w', 'x'), *Z], method='efficient'",
    "moments": "pm.Validation('w', 'x'), Z",
    "mle": "'y', [pm.Replicates(['w', 'w2', 'w3']), *Z], method='mle'",
    "blup": "'y', [pm.Replicates(['w', 'w2', 'w3']), *Z], method='blup'",
    "simex": "'y', [pm.AssumedVariance('w', 0.5), *Z], method='simex'",
    "bootstrap": "'y', [pm.Validation('w', 'x'), *Z], inference='bootstrap'",
    "mle with bootstrap": "'y', [pm.Replicates(['w', 'w2', 'w3']), *Z], method='mle', inference='bootstrap'",
}


def cohort(n, n_covariates=5, seed=0):
    """A reference in 10% of rows; a second replicate in 30% and a third in 10%."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n_covariates, n))
    x = 0.3 * z[0] + rng.standard_normal(n)
    chance = rng.random(n)

    def where(share, values):
        return pl.Series(np.where(chance < share, values, np.nan), nan_to_null=True)

    w, w2, w3 = x + np.sqrt(0.5) * rng.standard_normal((3, n))
    y = 0.5 * x + 0.2 * z[0] + rng.standard_normal(n)
    columns = {"y": y, "w": w, "x": where(0.1, x), "w2": where(0.3, w2), "w3": where(0.1, w3)}
    return pl.DataFrame(columns | {f"z{j}": values for j, values in enumerate(z)})


def two_fits(frame, covariates):
    """What a Python user writes today."""
    naive = sm.OLS(frame["y"], sm.add_constant(frame[["w", *covariates]])).fit()
    subset = frame.dropna(subset="x")
    calibration = sm.OLS(subset["x"], sm.add_constant(subset[["w", *covariates]])).fit()
    return naive.cov_params(), calibration.cov_params()


def seconds(work, repeats=7):
    """The median of so many runs, or of 3 s of them if that is more, after one to warm up. Work over 10 s runs once."""
    times = []
    while (len(times) <= repeats or sum(times[1:]) < 3) and sum(times[:1]) < 10:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times))


def shown(value):
    return f"{value:.2f} s" if value >= 1 else f"{1000 * value:.3g} ms"


def line(work, ours, yardstick, ratio, target, met):
    print(f"| {work} | {ours} | {yardstick} | {ratio} | {target} | {'yes' if met else '**no**'} |", flush=True)


def faster(work, ours, name, theirs, target):
    line(
        work,
        shown(ours),
        f"{name}, {shown(theirs)}",
        f"{theirs / ours:.3g}× faster",
        f"{target}×",
        theirs / ours >= target,
    )


def within(work, ours, name, base, target):
    line(
        work, shown(ours), f"{name}, {shown(base)}", f"{ours / base:.2f}× as long", f"{target}×", ours / base <= target
    )


def memory(_):
    frame = cohort(MILLION)
    ready = frame.drop("w2", "w3").to_pandas()
    theirs = seconds(lambda: two_fits(ready, COVARIATES))
    faster(
        "1 million rows, delta",
        seconds(lambda: pm.regcal(frame, "y", VALIDATED, inference="delta")),
        "statsmodels",
        theirs,
        12,
    )
    faster("1 million rows, default", seconds(lambda: pm.regcal(frame, "y", VALIDATED)), "statsmodels", theirs, 6)


def small(_):
    frame = cohort(1000)
    ready, rng = frame.drop("w2", "w3").to_pandas(), np.random.default_rng(0)
    ours, theirs = (
        seconds(lambda: pm.regcal(frame, "y", VALIDATED)),
        seconds(lambda: two_fits(ready, COVARIATES)),
    )
    faster("1,000 rows, default", ours, "statsmodels", theirs, 1)
    loop = seconds(lambda: [two_fits(ready.take(rng.integers(1000, size=1000)), COVARIATES) for _ in range(999)], 1)
    faster(
        "999 draws, 1,000 rows",
        seconds(lambda: pm.regcal(frame, "y", VALIDATED, inference="bootstrap")),
        "statsmodels loop",
        loop,
        40,
    )
    regcal, mle = (
        seconds(lambda verb=verb: verb(frame, "y", REPLICATED, inference="bootstrap")) for verb in (pm.regcal, pm.mle)
    )
    within("999 draws, 1,000 rows, `mle`", mle, "`regcal`", regcal, 5)


def blocks(_):
    frame = cohort(10 * MILLION)
    delta, drawn = (
        seconds(lambda kind=kind: pm.regcal(frame, "y", VALIDATED, inference=kind), 3)
        for kind in ("delta", "bootstrap")
    )
    within("999 draws, 10 million rows", drawn, "delta", delta, 10)


def batched(_):
    frame = cohort(MILLION).with_columns(group=np.random.default_rng(1).permutation(MILLION) % 1000)
    regcal, mle = (seconds(lambda verb=verb: verb(frame, "y", REPLICATED)) for verb in (pm.regcal, pm.mle))
    within("`mle`, 1 million rows, unbalanced", mle, "`regcal`", regcal, 3)
    whole, grouped = (seconds(lambda by=by: pm.regcal(frame, "y", VALIDATED, by=by)) for by in (None, "group"))
    within("1,000 shuffled groups of 1,000 rows", grouped, "ungrouped", whole, 5)
    one, grid = (
        seconds(
            lambda variance=variance: pm.regcal(
                frame, "y", [pm.AssumedVariance("w", variance), *COVARIATES], inference="delta"
            )
        )
        for variance in (0.5, np.linspace(0, 1, 1000))
    )
    within("1,000 assumed variances, 1 million rows, delta", grid, "one variance", one, 2)


def wide(_):
    frame, names = cohort(MILLION, 100), [f"z{j}" for j in range(100)]
    ready = frame.drop("w2", "w3").to_pandas()
    ours = seconds(lambda: pm.regcal(frame, "y", [VALIDATED[0], *names]), 3)
    faster("100 covariates, 1 million rows", ours, "statsmodels", seconds(lambda: two_fits(ready, names), 1), 4)


def families(_):
    rng, frame = np.random.default_rng(1), cohort(MILLION)
    time_to_event, censored = rng.exponential(np.exp(-0.5 * frame["y"].to_numpy())), rng.uniform(0, 1.5, MILLION)
    frame = frame.with_columns(
        ill=(pl.col("y") > 1).cast(pl.Int8), time=np.minimum(time_to_event, censored), died=time_to_event <= censored
    )
    ready = frame.select("ill", "time", "died", "w", *COVARIATES).to_pandas()
    theirs = seconds(
        lambda: (
            sm.GLM(ready["ill"], sm.add_constant(ready[["w", *COVARIATES]]), sm.families.Binomial()).fit().cov_params()
        ),
        3,
    )
    faster(
        "Logistic, 1 million rows",
        seconds(lambda: pm.regcal(frame, "ill", VALIDATED, family="binomial"), 3),
        "statsmodels' naive GLM",
        theirs,
        2,
    )
    ours = seconds(lambda: pm.regcal(frame, pm.Survival("time", "died"), VALIDATED, family="cox"), 3)
    theirs = seconds(lambda: lifelines.CoxPHFitter().fit(ready.drop(columns="ill"), "time", "died"), 1)
    faster("Cox, 1 million rows", ours, "lifelines' naive fit", theirs, 2)


def files(folder):
    paths = [folder / f"{j}.parquet" for j in range(10)]
    for seed, path in enumerate(paths):
        if not path.exists():
            cohort(10 * MILLION, seed=seed).write_parquet(path)
    return [str(path) for path in paths]


def parquet(folder):
    lazy = pl.scan_parquet(files(folder))
    scan = seconds(lambda: lazy.select("y", "w", "x", *COVARIATES).select(pl.all().sum()).collect(), 3)
    for label, kind, target in [("delta", "delta", 1.8), ("default", "sandwich", 3.6)]:
        ours = seconds(lambda kind=kind: pm.regcal(lazy, "y", VALIDATED, inference=kind), 3)
        within(f"100 million rows of Parquet, {label}", ours, "scan", scan, target)


def megabytes(paths, call):
    """The peak resident memory of a fresh process, as Linux reports it."""
    script = f"import polars as pl, polars_mecor as pm; Z = {COVARIATES}; pm.fit(pl.scan_parquet({paths}), {call})\n"
    script += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) * 1024 / MILLION


def peak(folder):
    paths = files(folder)
    for name, call in LINEAR_CALLS.items():
        tenth, whole = megabytes(paths[:1], call), megabytes(paths, call)
        met = whole < 500 and whole <= 1.25 * tenth
        line(
            f"Peak memory, 100 million rows, {name}",
            f"{whole:.0f} MB",
            f"10 million rows, {tenth:.0f} MB",
            f"{whole / tenth:.2f}× as much",
            "500 MB, 1.25×",
            met,
        )


def main():
    parts = {part.__name__: part for part in (memory, small, blocks, batched, wide, families, parquet, peak)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    print("| Work | Measured | Yardstick | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.only:
            parts[name](folder)


if __name__ == "__main__":
    main()
