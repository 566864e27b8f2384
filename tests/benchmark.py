"""Measure speed and memory, each beside a yardstick. It needs the `benchmark` extra.

    python -m tests.benchmark [--folder FOLDER] [--only WORD...]

The large rows write 100 million rows of Parquet (7 GB) to a temporary folder, or keep them in --folder for next time.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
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
SURVIVAL = pm.Survival("time", "died")
STREAMED = {
    "standard": "'y', [pm.Validation('w', 'x'), *Z]",
    "validation": "'y', [pm.Validation('w', 'x'), *Z], method='validation'",
    "efficient": "'y', [pm.Validation('w', 'x'), *Z], method='efficient'",
    "moments": "pm.Validation('w', 'x'), Z",
    "mle": "'y', [pm.Replicates(['w', 'w2', 'w3']), *Z], method='mle'",
    "blup": "'y', [pm.Replicates(['w', 'w2', 'w3']), *Z], method='blup'",
    "simex": "'y', [pm.AssumedVariance('w', 0.5), *Z], method='simex'",
    "bootstrap": "'y', [pm.Validation('w', 'x'), *Z], inference='bootstrap'",
    "debias with 100,000 validated": "'y', [pm.Validation('w', 'few'), *Z], method='debias'",
    "logistic mle": "pl.col('y') > 1, [pm.Replicates(['w', 'w2', 'w3']), *Z], method='mle', family='binomial'",
}


def cohort(n, n_covariates=5, seed=0, validated=0.1):
    """A reference in 10% of rows; a second replicate in 30% and a third in 10%."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n_covariates, n))
    x = 0.3 * z[0] + rng.standard_normal(n)
    chance = rng.random(n)

    def where(share, values):
        return pl.Series(np.where(chance < share, values, np.nan), nan_to_null=True)

    w, w2, w3 = x + np.sqrt(0.5) * rng.standard_normal((3, n))
    y = 0.5 * x + 0.2 * z[0] + rng.standard_normal(n)
    columns = {"y": y, "w": w, "x": where(validated, x), "w2": where(0.3, w2), "w3": where(0.1, w3)}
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


def line(work, ours, yardstick, ratio):
    print(f"| {work} | {ours} | {yardstick} | {ratio} |", flush=True)


def faster(work, ours, name, theirs):
    line(work, shown(ours), f"{name}, {shown(theirs)}", f"{theirs / ours:.3g}× faster")


def within(work, ours, name, base):
    line(work, shown(ours), f"{name}, {shown(base)}", f"{ours / base:.2f}× as long")


def memory(_):
    frame = cohort(MILLION)
    ready = frame.drop("w2", "w3").to_pandas()
    theirs = seconds(lambda: two_fits(ready, COVARIATES))
    faster(
        "1 million rows, delta",
        seconds(lambda: pm.regcal(frame, "y", VALIDATED, inference="delta")),
        "statsmodels",
        theirs,
    )
    faster("1 million rows, default", seconds(lambda: pm.regcal(frame, "y", VALIDATED)), "statsmodels", theirs)


def small(_):
    frame = cohort(1000)
    ready, rng = frame.drop("w2", "w3").to_pandas(), np.random.default_rng(0)
    ours, theirs = (
        seconds(lambda: pm.regcal(frame, "y", VALIDATED)),
        seconds(lambda: two_fits(ready, COVARIATES)),
    )
    within("1,000 rows, default", ours, "statsmodels", theirs)
    loop = seconds(lambda: [two_fits(ready.take(rng.integers(1000, size=1000)), COVARIATES) for _ in range(999)], 1)
    faster(
        "999 draws, 1,000 rows",
        seconds(lambda: pm.regcal(frame, "y", VALIDATED, inference="bootstrap")),
        "statsmodels loop",
        loop,
    )
    regcal, mle = (
        seconds(lambda verb=verb: verb(frame, "y", REPLICATED, inference="bootstrap")) for verb in (pm.regcal, pm.mle)
    )
    within("999 draws, 1,000 rows, `mle`", mle, "`regcal`", regcal)


def blocks(_):
    frame = cohort(10 * MILLION)
    delta, drawn = (
        seconds(lambda kind=kind: pm.regcal(frame, "y", VALIDATED, inference=kind), 3)
        for kind in ("delta", "bootstrap")
    )
    within("999 draws, 10 million rows", drawn, "delta", delta)


def batched(_):
    frame = cohort(MILLION).with_columns(group=np.random.default_rng(1).permutation(MILLION) % 1000)
    regcal, mle = (seconds(lambda verb=verb: verb(frame, "y", REPLICATED)) for verb in (pm.regcal, pm.mle))
    within("`mle`, 1 million rows, unbalanced", mle, "`regcal`", regcal)
    whole, grouped = (seconds(lambda by=by: pm.regcal(frame, "y", VALIDATED, by=by)) for by in (None, "group"))
    within("1,000 shuffled groups of 1,000 rows", grouped, "ungrouped", whole)
    row = pl.int_range(pl.len())
    sites = cohort(600_000, validated=0.3).with_columns(group=row % 3000, site=row // 3000 % 20)
    plain, clustered = (
        seconds(lambda cluster=cluster: pm.regcal(sites, "y", VALIDATED, by="group", cluster=cluster), 3)
        for cluster in (None, "site")
    )
    within("3,000 groups of 20 clusters", clustered, "unclustered", plain)
    one, grid = (
        seconds(
            lambda variance=variance: pm.regcal(
                frame, "y", [pm.AssumedVariance("w", variance), *COVARIATES], inference="delta"
            )
        )
        for variance in (0.5, np.linspace(0, 1, 1000))
    )
    within("1,000 assumed variances, 1 million rows, delta", grid, "one variance", one)


def clusters(_):
    def compare(work, call, frame):
        plain, clustered = (seconds(partial(call, frame, cluster=cluster), 3) for cluster in (None, "site"))
        within(work, clustered, "unclustered", plain)

    row, rng = pl.int_range(pl.len()), np.random.default_rng(1)
    counts = cohort(4000)
    counts = counts.with_columns(visits=rng.poisson(np.exp(0.3 * counts["y"].to_numpy())), site=row % 1000)
    for verb in pm.regcal, pm.debias:
        call = partial(verb, outcome="visits", predictors=VALIDATED, family="poisson")
        compare(f"Poisson `{verb.__name__}`, 4,000 rows in 1,000 clusters", call, counts)
    for share in 0.1, 0.01:
        frame = cohort(MILLION, validated=share).with_columns(group=row % 100, site=row // 100 % 200)
        call = partial(pm.debias, outcome="y", predictors=VALIDATED, by="group")
        compare(f"`debias`, 1 million rows in 100 groups of 200 clusters, {share:.0%} validated", call, frame)


def absorbed(_):
    import pyfixest

    frame = cohort(MILLION).with_columns(unit=np.random.default_rng(1).integers(0, 100_000, MILLION))
    ready, formula = frame.drop("w2", "w3").to_pandas(), f"y ~ w + {' + '.join(VALIDATED[1:])} | unit"
    theirs = seconds(lambda: pyfixest.feols(formula, ready, vcov={"CRV1": "unit"}), 3)
    for verb in pm.regcal, pm.debias:
        ours = seconds(partial(verb, frame, "y", VALIDATED, strata="unit"), 3)
        within(f"`{verb.__name__}`, 1 million rows, 100,000 fixed effects", ours, "pyfixest's naive fit", theirs)


def wide(_):
    frame, names = cohort(MILLION, 100), [f"z{j}" for j in range(100)]
    ready = frame.drop("w2", "w3").to_pandas()
    ours = seconds(lambda: pm.regcal(frame, "y", [VALIDATED[0], *names]), 3)
    faster("100 covariates, 1 million rows", ours, "statsmodels", seconds(lambda: two_fits(ready, names), 1))


def outcomes(n):
    rng, frame = np.random.default_rng(1), cohort(n)
    time_to_event, censored = rng.exponential(np.exp(-0.5 * frame["y"].to_numpy())), rng.uniform(0, 1.5, n)
    return frame.with_columns(
        ill=(pl.col("y") > 1).cast(pl.Int8), time=np.minimum(time_to_event, censored), died=time_to_event <= censored
    )


def families(_):
    frame = outcomes(MILLION)
    ready = frame.select("ill", "time", "died", "w", *COVARIATES).to_pandas()
    design = sm.add_constant(ready[["w", *COVARIATES]])
    theirs = seconds(lambda: sm.GLM(ready["ill"], design, sm.families.Binomial()).fit().cov_params(), 3)
    ours = seconds(lambda: pm.regcal(frame, "ill", VALIDATED, family="binomial"), 3)
    faster("Logistic, 1 million rows", ours, "statsmodels' naive GLM", theirs)
    cox = seconds(lambda: pm.regcal(frame, SURVIVAL, VALIDATED, family="cox"), 3)
    theirs = seconds(lambda: lifelines.CoxPHFitter().fit(ready.drop(columns="ill"), "time", "died"), 1)
    faster("Cox, 1 million rows", cox, "lifelines' naive fit", theirs)


def designs(_):
    frame = outcomes(MILLION)
    cox = seconds(lambda: pm.regcal(frame, SURVIVAL, VALIDATED, family="cox"), 3)
    entry = np.random.default_rng(2).random(MILLION)
    late, outcome = (
        frame.with_columns(entry=entry, time=pl.col("time") + entry + 1e-6),
        pm.Survival("time", "died", entry="entry"),
    )
    within(
        "Cox with delayed entry, 1 million rows",
        seconds(lambda: pm.regcal(late, outcome, VALIDATED, family="cox"), 3),
        "Cox",
        cox,
    )
    sets = frame.head(900_000).with_columns(set=pl.int_range(pl.len()) // 3)
    sets = sets.with_columns(case=pl.col("y") == pl.col("y").max().over("set"))
    cox = seconds(lambda: pm.regcal(sets, SURVIVAL, VALIDATED, family="cox"), 3)
    within(
        "300,000 matched triples",
        seconds(lambda: pm.regcal(sets, "case", VALIDATED, family="binomial", strata="set"), 3),
        "Cox",
        cox,
    )


def likelihood(_):
    frame = outcomes(100_000)
    for name, family, outcome in [("logistic", "binomial", "ill"), ("Cox", "cox", SURVIVAL)]:
        ours, base = (
            seconds(partial(verb, frame, outcome, VALIDATED, family=family), 3) for verb in (pm.mle, pm.regcal)
        )
        within(f"`mle`, {name}, 100,000 rows", ours, "`regcal`", base)


def raking(_):
    import ppi_py

    rng, frame = np.random.default_rng(2), outcomes(MILLION)
    seen = np.isin(np.arange(MILLION), rng.choice(np.flatnonzero(frame["x"].is_not_null()), 10_000, replace=False))
    frame = frame.with_columns(
        **{
            true: pl.when(pl.Series(seen)).then(name) for true, name in [("x", "x"), ("y_ref", "y"), ("ill_ref", "ill")]
        },
        y_star=pl.col("y") + 0.5 * rng.standard_normal(MILLION),
        ill_star=pl.col("ill") ^ pl.Series(rng.random(MILLION) < 0.1).cast(pl.Int8),
    )
    ours, base = (seconds(partial(verb, frame, "y", VALIDATED)) for verb in (pm.debias, pm.regcal))
    within("`debias`, 1 million rows, 10,000 validated", ours, "`regcal`", base)
    design = np.column_stack([np.ones(MILLION), frame.select("w", *COVARIATES)])
    for y, family, peer in [("y", "gaussian", ppi_py.ppi_ols_ci), ("ill", "binomial", ppi_py.ppi_logistic_ci)]:
        true, guess = (frame[name].cast(pl.Float64).to_numpy() for name in (y, f"{y}_star"))
        theirs = seconds(partial(peer, design[seen], true[seen], guess[seen], design[~seen], guess[~seen]), 1)
        ours = seconds(
            partial(pm.debias, frame, pm.Validation(f"{y}_star", f"{y}_ref"), ["w", *COVARIATES], family=family)
        )
        faster(f"The same, in a {'linear' if y == 'y' else 'logistic'} outcome", ours, f"`{peer.__name__}`", theirs)


def query(_):
    people = cohort(MILLION).with_row_index("id")
    visits = pl.LazyFrame({"id": np.random.default_rng(1).integers(MILLION, size=5 * MILLION).astype(np.uint32)})
    costly = people.lazy().join(visits.group_by("id").len("visits"), on="id")
    model = pl.col("y") > 1, [*VALIDATED, "visits"]
    lazy = seconds(lambda: pm.regcal(costly, *model, family="binomial"), 3)
    eager = seconds(lambda: pm.regcal(costly.collect(), *model, family="binomial"), 3)
    within("Logistic, after a lazy group-by and join", lazy, "`collect()`, then the fit", eager)


def files(folder):
    paths = [folder / f"{j}.parquet" for j in range(10)]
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
    one = pl.scan_parquet(files(folder)[0])
    scan = seconds(lambda: one.select("y", "w", "x", *COVARIATES).select(pl.all().sum()).collect(), 3)
    ours = seconds(lambda: pm.regcal(one, pl.col("y") > 1, VALIDATED, family="binomial"), 3)
    within("Logistic, 10 million rows of Parquet", ours, "scan", scan)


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


def main():
    work = (
        memory,
        small,
        blocks,
        batched,
        clusters,
        absorbed,
        wide,
        families,
        designs,
        likelihood,
        raking,
        query,
        parquet,
        peak,
        groups,
        shares,
    )
    parts = {part.__name__: part for part in work}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pm.MecorWarning)
    print("| Work | Measured | Yardstick | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.only:
            parts[name](folder)


if __name__ == "__main__":
    main()
