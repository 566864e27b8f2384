"""Measure the time and the peak memory of fits to Parquet files."""

import subprocess
import sys
from functools import partial

import numpy as np
import polars as pl

import polars_mecor as pm
from tests.benchmark import bare
from tests.benchmark.data import COVARIATES, MILLION, VALIDATED, cohort
from tests.benchmark.timing import line, seconds, within

STREAMED = {
    "regcal": "'y', [pm.Validation('w', 'x'), *Z], method='regcal'",
    "validation": "'y', [pm.Validation('w', 'x'), *Z], method='validation'",
    "efficient": "'y', [pm.Validation('w', 'x'), *Z], method='efficient'",
    "moments": "pm.Validation('w', 'x'), Z, method='moments'",
    "mle": "'y', [pm.Replicates(['w', 'w2', 'w3']), *Z], method='mle'",
    "blup": "'y', [pm.Replicates(['w', 'w2', 'w3']), *Z], method='blup'",
    "simex": "'y', [pm.AssumedVariance('w', 0.5), *Z], method='simex'",
    "bootstrap": "'y', [pm.Validation('w', 'x'), *Z], method='regcal', inference='bootstrap'",
    "debias with 100,000 validated": "'y', [pm.Validation('w', 'few'), *Z], method='debias'",
    "logistic mle": "pl.col('y') > 1, [pm.Replicates(['w', 'w2', 'w3']), *Z], method='mle', family='binomial'",
}


def files(folder, count=10):
    paths = [folder / f"{j}.parquet" for j in range(count)]
    for seed, path in enumerate(paths):
        if not path.exists():
            cohort(10 * MILLION, seed=seed).with_columns(
                few=pl.when(pl.int_range(pl.len()) % 100 == 0).then("x")
            ).write_parquet(path)
    return [str(path) for path in paths]


def parquet(folder):
    lazy = pl.scan_parquet(files(folder))
    scan = seconds(lambda: lazy.select("y", "w", "x", *COVARIATES).select(pl.all().sum()).collect(), 3)
    for label, kind in [("delta", "delta"), ("default", "sandwich")]:
        ours = seconds(lambda kind=kind: pm.regcal(lazy, "y", VALIDATED, inference=kind), 3)
        within(f"100 million rows of Parquet, {label}", ours, "scan", scan)


def streamed(folder):
    lazy = pl.scan_parquet(files(folder, 1))
    scan = seconds(lambda: lazy.select("y", "w", "x", *COVARIATES).select(pl.all().sum()).collect(), 3)
    for name, fit in [
        ("Linear", partial(pm.regcal, lazy, "y", VALIDATED)),
        ("Logistic", partial(pm.regcal, lazy, pl.col("y") > 1, VALIDATED, family="binomial")),
        ("`debias`", partial(pm.debias, lazy, "y", [pm.Validation("w", "few"), *COVARIATES])),
    ]:
        within(f"{name}, 10 million rows of Parquet", seconds(fit, 3), "scan", scan)


def bare_numpy(folder):
    path = folder / "outcomes.parquet"
    if not path.exists():
        frame = cohort(10 * MILLION)
        visits = np.random.default_rng(1).poisson(np.exp(0.3 * frame["y"].to_numpy()))
        frame.with_columns(ill=(pl.col("y") > 1).cast(pl.Int8), visits=visits).write_parquet(path)
    lazy = pl.scan_parquet(path)
    sources = {"1 million rows": lazy.head(MILLION).collect().rechunk(), "10 million rows of Parquet": lazy}
    for name, family, outcome, mean in [
        ("Logistic", "binomial", "ill", bare.logistic),
        ("Poisson", "poisson", "visits", bare.poisson),
    ]:
        for size, data in sources.items():
            ours = seconds(partial(pm.regcal, data, outcome, VALIDATED, family=family), 3)
            theirs = seconds(partial(bare.regcal, data, outcome, ["w", *COVARIATES], "x", mean), 3)
            within(f"{name}, {size}", ours, "bare NumPy, with no checks or refinement", theirs)


def megabytes(source, call, verb="fit"):
    """The peak resident memory of a fresh process, as Linux reports it."""
    script = f"import polars as pl, polars_mecor as pm; Z = {COVARIATES}; pm.{verb}({source}, {call})\n"
    script += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) * 1024 / MILLION


def peak(folder):
    paths = files(folder)
    for name, call in STREAMED.items():
        tenth, whole = (megabytes(f"pl.scan_parquet({some})", call) for some in (paths[:1], paths))
        work = f"Peak memory, 100 million rows, {name}"
        line(work, f"{whole:.0f} MB", f"10 million rows, {tenth:.0f} MB", f"{whole / tenth:.2f}× as much")


def groups(folder):
    path = folder / "groups.parquet"
    cohort(200_000, 49, validated=0.5).with_columns(group=pl.int_range(pl.len()) % 1000).write_parquet(path)
    call = "'y', [pm.Validation('w', 'x'), *(f'z{j}' for j in range(49))], by='group'"
    line(
        "Peak memory, 1,000 groups of 51 terms",
        f"{megabytes(f'pl.read_parquet({str(path)!r})', call, 'regcal'):.0f} MB",
        "",
        "",
    )


def shares(folder):
    path = folder / "labels.parquet"
    if not path.exists():
        rng, n = np.random.default_rng(0), 20 * MILLION
        topics = pl.Series(["arts", "business", "politics", "science", "sport"])
        truth = rng.integers(0, 5, n)
        label = np.where(rng.random(n) < 0.2, rng.integers(0, 5, n), truth)
        rows = pl.DataFrame({"group": rng.integers(0, 100, n), "llm": topics[label], "human": topics[truth]})
        rows.with_columns(pl.when(pl.int_range(pl.len()) % 1000 == 0).then("human")).write_parquet(path)
    lazy = pl.scan_parquet(path)
    counting = seconds(lambda: lazy.group_by("group", "llm", "human").len().collect(), 3)
    ours = seconds(lambda: pm.shares(lazy, pm.Validation("llm", "human"), by="group"), 3)
    within("Shares, 20 million rows of Parquet in 100 groups", ours, "group_by().len()", counting)
