"""Time fits to frames in memory, each beside another fit or another package."""

from functools import partial

import lifelines
import numpy as np
import polars as pl
import statsmodels.api as sm

import polars_mecor as pm
from tests.benchmark.data import COVARIATES, MILLION, REPLICATED, SURVIVAL, VALIDATED, cohort, outcomes
from tests.benchmark.timing import faster, seconds, within


def two_fits(frame, covariates):
    """What a Python user writes today."""
    naive = sm.OLS(frame["y"], sm.add_constant(frame[["w", *covariates]])).fit()
    subset = frame.dropna(subset="x")
    calibration = sm.OLS(subset["x"], sm.add_constant(subset[["w", *covariates]])).fit()
    return naive.cov_params(), calibration.cov_params()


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


def curves(_):
    frame = outcomes(MILLION)
    models = {"Linear": ("y", "gaussian"), "Logistic": ("ill", "binomial"), "Cox": ("Surv(time, died)", "cox")}
    for name, (outcome, family) in models.items():
        for verb in pm.regcal, pm.debias:
            straight, curved = (
                seconds(partial(verb, frame, f"{outcome} ~ {term} + {' + '.join(COVARIATES)}", family=family), 3)
                for term in ("Validation(w, x)", "ns(Validation(w, x), df=3)")
            )
            within(f"{name} `{verb.__name__}` with a curve, 1 million rows", curved, "straight", straight)


def wide(_):
    frame, names = cohort(MILLION, 100), [f"z{j}" for j in range(100)]
    ready = frame.drop("w2", "w3").to_pandas()
    ours = seconds(lambda: pm.regcal(frame, "y", [VALIDATED[0], *names]), 3)
    faster("100 covariates, 1 million rows", ours, "statsmodels", seconds(lambda: two_fits(ready, names), 1))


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


def effects(_):
    frame = outcomes(MILLION)
    for method in "debias", "regcal":
        fit = partial(pm.fit, frame, "ill", VALIDATED, family="binomial", method=method)
        base, fitted = seconds(fit, 3), fit()
        for name, at in {"two risks": {"x": [0, 1]}, "an average slope": "x"}.items():
            ours = seconds(partial(fitted.effects, frame, at), 3)
            within(f"`effects` for {name}, logistic `{method}`, 1 million rows", ours, "the fit", base)


def query(_):
    people = cohort(MILLION).with_row_index("id")
    visits = pl.LazyFrame({"id": np.random.default_rng(1).integers(MILLION, size=5 * MILLION).astype(np.uint32)})
    costly = people.lazy().join(visits.group_by("id").len("visits"), on="id")
    model = pl.col("y") > 1, [*VALIDATED, "visits"]
    lazy = seconds(lambda: pm.regcal(costly, *model, family="binomial"), 3)
    eager = seconds(lambda: pm.regcal(costly.collect(), *model, family="binomial"), 3)
    within("Logistic, after a lazy group-by and join", lazy, "`collect()`, then the fit", eager)
