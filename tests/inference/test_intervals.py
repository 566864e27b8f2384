"""Allowances for leverage, and degrees of freedom, against long-hand versions in designs where they matter."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import polars_mecor as pm
from polars_mecor.methods.mle import checks as cautions
from tests.helpers import (
    OTHERS,
    PEOPLE,
    SURVIVAL,
    VALIDATION,
    arrays,
    fit_standard,
    ignoring,
    jackknife,
    least_squares,
    people,
    same,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::polars_mecor.AssumptionWarning", "ignore::polars_mecor.NonRandomSubsetWarning"
)
row = pl.int_range(pl.len())


def degrees_of_freedom(table):
    """Those of the t that each 95% interval was made from."""
    quantiles = (table["conf_high"] - table["estimate"]) / table["std_error"]
    return [optimize.brentq(lambda df, q=q: stats.t.ppf(0.975, df) - q, 0.5, 1e12) for q in quantiles]


def satterthwaite(variances, dfs):
    return sum(variances) ** 2 / sum(variance**2 / df for variance, df in zip(variances, dfs, strict=True))


def df_of_a_sum(squares):
    """2 V² / Var(V), where V is the sum of independent squares, and at most one less than their number."""
    return np.minimum(2 * squares.sum(axis=0) ** 2 / (len(squares) * squares.var(axis=0)), len(squares) - 1)


def slopes(function, at):
    """The Jacobian by central differences, with a row for each argument."""
    return np.array([function(at + step) - function(at - step) for step in 1e-6 * np.eye(len(at))]) / 2e-6


def with_validated(frame, count):
    return frame.with_columns(pl.when(pl.col("x").is_not_null().cum_sum() <= count).then("x"))


def without_each(verb, frame, unit, *model, **options):
    left_out = frame.select(out=unit).unique()
    copies = frame.with_columns(unit=unit).join(left_out, how="cross").filter(pl.col("unit") != pl.col("out"))
    with ignoring(pm.MecorWarning):
        return verb(copies, *model, by="out", **options)["estimate"].to_numpy().reshape(left_out.height, -1)


def test_the_subset_and_the_other_rows_pool_their_degrees_of_freedom():
    frame = with_validated(PEOPLE[:120], 25)
    y, x, s, z, weight = arrays(frame, "y x s z weight")

    def stages(kept):
        return np.concatenate([least_squares(each[kept], s[kept], z[kept], weight=weight[kept])[0] for each in (y, x)])

    def corrected(both):
        return np.linalg.solve(np.array([[1, 0, 0], both[3:], [0, 0, 1]]).T, both[:3])

    whole = stages(np.ones(120, bool))
    moves = np.array([stages(kept) - whole for kept in ~np.eye(120, dtype=bool)]) @ slopes(corrected, whole)
    pools = ~np.isnan(x), np.isnan(x)
    variances = [(moves[pool] ** 2).sum(axis=0) for pool in pools]
    dfs = [weight[pool].sum() ** 2 / (weight[pool] ** 2).sum() * (1 - 3 / pool.sum()) for pool in pools]
    table = pm.regcal(frame, "y", [VALIDATION, "z"], weights="weight")
    assert_allclose(table["std_error"] ** 2, sum(variances), rtol=1e-6)
    assert_allclose(degrees_of_freedom(table), satterthwaite(variances, dfs), rtol=1e-5)


def test_unequal_clusters_have_fewer_degrees_of_freedom():
    frame = PEOPLE.with_columns(team=(row + 1).pow(-0.5).mul(130).floor())
    y, w, z, team = arrays(frame, "y w z team")
    deleted = np.array([least_squares(np.where(team == each, np.nan, y), w, z)[0] for each in np.unique(team)])
    expected = df_of_a_sum((deleted - deleted.mean(axis=0)) ** 2)
    table = pm.regcal(frame, "y", [pm.AssumedVariance("w", 0), "z"], cluster="team")
    assert_allclose(degrees_of_freedom(table), expected, rtol=1e-5)
    assert expected.max() < len(deleted) / 2


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("options", [{"method": "blup"}, {"method": "simex", "extrapolant": "rational"}])
def test_an_error_variance_has_the_degrees_of_freedom_of_its_squares(options, count):
    """All but a trace of the variance is from 140 sums of squares. If their excess kurtosis is κ, the sum V of their
    squared deviations has 2 V² / Var(V) = 2 n / (κ + 2)."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=100_000)
    frame = pl.DataFrame({"y": x} | {f"w{j}": x + rng.normal(0, 0.5, len(x)) for j in range(count)})
    frame = frame.with_columns(pl.when(row < 140).then(pl.exclude("y", "w0")))
    table = fit_standard(frame, "y", pm.Replicates(frame.columns[1:]), **options).tidy()
    assert_allclose(degrees_of_freedom(table)[1], 2 * 140 / (stats.chi2(count - 1).stats("k") + 2), rtol=0.1)


def test_raking_against_dense_moves():
    """Each row's move is written out as in `raking/group.py`, but that through the naive fit is found by refitting."""
    frame = with_validated(PEOPLE[:150], 50)
    y, x, s, z = arrays(frame, "y x s z")
    inside = ~np.isnan(x)
    measured, true = (np.column_stack([np.ones(150), each, z]) for each in (s, x))
    true, naive = true[inside], least_squares(y, s, z)[0]

    def rake(naive):
        margins = np.column_stack([np.ones(150), measured * (y - measured @ naive)[:, None]])
        own, tilt = margins[inside], np.zeros(4)
        for _ in range(30):
            weight = 3 * np.exp(own @ tilt)
            tilt += np.linalg.solve(own.T * weight @ own, margins.sum(axis=0) - weight @ own)
        return least_squares(y[inside], *true.T[1:], weight=weight)[0], weight, margins

    value, weight, margins = rake(naive)
    unit = true * (y[inside] - true @ value)[:, None] @ np.linalg.inv(true.T * weight @ true)
    predicted = margins @ np.linalg.solve(
        margins[inside].T * weight @ margins[inside], margins[inside].T * weight @ unit
    )
    r, h = (
        (np.linalg.qr(each * np.sqrt(weight)[:, None])[0] ** 2).sum(axis=1)[:, None] for each in (margins[inside], true)
    )
    moves = predicted.copy()
    moves[inside] = (unit + (weight[:, None] - 1) * (unit - predicted[inside]) / np.sqrt(1 - r)) / np.sqrt(1 - h)
    moves += margins[:, 1:] @ np.linalg.inv(measured.T @ measured) @ slopes(lambda naive: rake(naive)[0], naive)
    variances = [(moves[pool] ** 2).sum(axis=0) for pool in (inside, ~inside)]

    with ignoring(pm.FragileEstimateWarning):
        table = pm.debias(frame, "y", [VALIDATION, "z"])
    assert_allclose(table["std_error"] ** 2, sum(variances), rtol=1e-5)
    assert_allclose(
        degrees_of_freedom(table), satterthwaite(variances, [df_of_a_sum(moves[inside] ** 2), 100]), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("outcome", "family", "kind"),
    [("ill", "binomial", sm.families.Binomial()), ("visits", "poisson", sm.families.Poisson())],
)
@pytest.mark.parametrize("verb", [pm.mle, pm.regcal])
def test_with_no_error_a_likelihoods_sandwich_is_hc3(verb, outcome, family, kind):
    frame = PEOPLE[:100]
    y, *terms = arrays(frame, f"{outcome} w z")
    design = sm.add_constant(np.column_stack(terms))
    fit = sm.GLM(y, design, kind).fit(tol=1e-13)
    moves = design @ fit.cov_params() * (fit.resid_response / (1 - fit.get_hat_matrix_diag()))[:, None]
    table = verb(frame, outcome, [pm.AssumedVariance("w", 0), "z"], family=family)
    assert_allclose(table["std_error"] ** 2, (moves**2).sum(axis=0), rtol=1e-5)


def test_the_likelihood_allows_for_a_calibration_on_few_rows():
    """With external data a linear model's likelihood gives regression calibration, and so has its uncertainty."""
    model = people(4000), "y", [pm.External("s", "x", OTHERS[:60]), "z"]
    same(pm.mle(*model), pm.regcal(*model), 0.01, ["estimate", "std_error"])


def test_cells_with_three_validated_rows():
    frame = pm.datasets.covariate_validation(250, subset=1, effect=3).with_columns(
        pl.when(row % 10 < 3).then("x"), cell=row // 10
    )
    model = "y", [pm.Validation("x_star", "x", within="cell"), "z"]
    expected = jackknife(without_each(pm.regcal, frame, row, *model))
    assert_allclose(pm.regcal(frame, *model)["std_error"], expected, rtol=0.05)


def test_a_calibration_within_strata_allows_for_their_means():
    """With four validated rows in a stratum, its mean takes a quarter of each one's residual variance."""
    frame = people(1200).drop_nulls("x")[:540].with_columns(pl.when(row % 30 < 4).then("x"), ward=row // 30)
    fit = pm.fit(frame, SURVIVAL, VALIDATION, method="standard", family="cox", strata="ward")
    x, s, ward = arrays(frame.drop_nulls("x"), "x s ward")
    expected = sm.OLS(x, np.column_stack([s, ward[:, None] == np.arange(18)])).fit(cov_type="HC2")
    slope = fit.error_model().filter(term="s")
    assert_allclose(slope["estimate"], expected.params[0])
    assert_allclose(slope["std_error"], expected.bse[0], rtol=0.05)


@pytest.mark.parametrize("clustered", [False, True])
def test_counts_are_doubted_by_the_standard_error_of_the_gap_between_methods(clustered, monkeypatch):
    """The Hausman test alone, with its threshold on either side of the jackknife's statistic."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=250)
    counts = rng.poisson(np.exp(2 + 0.3 * x) * rng.gamma(4, 1 / 4, 250))
    frame = pl.DataFrame({"visits": counts, "w": x + rng.normal(0, 0.6, 250)})
    model, unit = ("visits", pm.AssumedVariance("w", 0.36)), row // 2 if clustered else row
    options = {"family": "poisson", "cluster": unit if clustered else None}
    with ignoring(pm.FragileEstimateWarning):
        gap = pm.mle(frame, *model, **options)["estimate"][1] - pm.regcal(frame, *model, **options)["estimate"][1]
    likelihood, means = (without_each(verb, frame, unit, *model, family="poisson") for verb in (pm.mle, pm.regcal))
    statistic = abs(gap) / jackknife(likelihood - means)[1]

    monkeypatch.setattr(cautions, "overdispersed", lambda found: np.zeros(found.status.shape, bool))
    monkeypatch.setattr(cautions, "GAP_Z", 0.9 * statistic)
    with pytest.warns(pm.FragileEstimateWarning, match="than a Poisson model allows"):
        pm.mle(frame, *model, **options)
    monkeypatch.setattr(cautions, "GAP_Z", 1.1 * statistic)
    assert pm.fit(frame, *model, method="mle", **options).warnings().is_empty()
