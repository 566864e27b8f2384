"""The floor for errors that a subset did not see, and rare levels, against formulas worked by hand."""

from functools import partial

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import polars_mecor as pm
from polars_mecor.inference import floor
from tests.helpers import arrays, ignoring, least_squares, same
from tests.methods.debias.test_raking import raked, regression

REACH = -np.log(0.025)
"""The largest mean that a Poisson count of 0 allows, at 95%."""
ROW = pl.int_range(pl.len())
LABEL = pm.Validation("said", "truth")
INFERENCES = [{}, {"inference": "bootstrap", "n_boot": 40, "seed": 0}]


def labelled(n_validated, n=2000, truth=0):
    """A score in every row, and the same true value in all that are validated."""
    said = np.random.default_rng(0).uniform(0, 0.3, n)
    return pl.DataFrame({"said": said}).with_columns(truth=pl.when(n_validated > ROW).then(truth))


def balanced(n_validated, n=2000, truth=0):
    """As `labelled`, but the subset's scores are just like the others, so that raking gives its rows equal weights."""
    return labelled(n_validated, n, truth).with_columns(said=ROW % 5 / 20)


def reach(table):
    """How far each interval goes, below and above its estimate."""
    return table.select(low=pl.col("estimate") - pl.col("conf_low"), high=pl.col("conf_high") - pl.col("estimate"))


@pytest.mark.parametrize("options", INFERENCES)
@pytest.mark.parametrize("size", [50, 200])
def test_no_validated_yes_has_about_the_exact_binomial_limit(size, options):
    row = pm.debias(labelled(size), LABEL, **options).row(0, named=True)
    assert row["estimate"] == pytest.approx(0, abs=1e-12)
    exact = stats.binomtest(0, size).proportion_ci().high
    assert exact <= row["conf_high"] < 1.12 * exact


@pytest.mark.parametrize("options", INFERENCES)
def test_it_is_the_same_whichever_is_called_yes(options):
    no, yes = (pm.debias(data, LABEL, **options) for data in (labelled(80), labelled(80).select(-pl.all() + 1)))
    assert_allclose(
        yes.select("estimate", "conf_low", "conf_high"), 1 - no["estimate", "conf_high", "conf_low"].to_numpy()
    )


def test_other_levels_of_confidence_share_its_standard_error():
    usual, other = (pm.debias(balanced(50), LABEL, alpha=alpha) for alpha in (0.05, 0.2))
    assert_allclose([usual["std_error"], other["std_error"]], REACH / 50 / stats.norm.ppf(0.975))
    assert_allclose(other["conf_high"], stats.norm.ppf(0.9) * other["std_error"])


@pytest.mark.parametrize("options", INFERENCES)
@pytest.mark.parametrize("step", [1, 0.5])
def test_ratings_at_a_ceiling_in_one_group(step, options):
    """The other group shows the scale, and has errors enough to need no floor."""
    rng = np.random.default_rng(0)
    spread = balanced(400).with_columns(truth=pl.col("truth") + 5 - step * pl.Series(rng.integers(5, size=2000)))
    data = pl.concat(
        [balanced(50, truth=5.0).with_columns(group=0), spread.with_columns(group=1)], how="vertical_relaxed"
    )
    with pytest.warns(pm.FragileEstimateWarning, match="same value in every validated row for group=0,"):
        table = pm.debias(data, LABEL, by="group", **options)
    assert table["estimate"][0] == pytest.approx(5)
    assert_allclose(reach(table).row(0), REACH * step / 50)
    plain = spread["truth"].std() / 400**0.5
    assert table["std_error"][1] == pytest.approx(plain, rel=0.25 if options else 0.01)


def test_each_level_of_a_predictor_has_its_own_floor_and_so_has_a_contrast():
    """No row of either arm is a yes. The difference is as uncertain as the arm with few labels."""
    data = pl.concat([balanced(50).with_columns(arm=0), balanced(1000).with_columns(arm=1)])
    fit = pm.fit(data, pm.Validation("said", "truth", within="arm"), "arm", method="debias")
    # A row moves its own arm's share by d = 1 / (the arm's labels), and the arm with the larger d decides.
    assert_allclose(reach(fit.tidy())["high"], REACH / 50, rtol=1e-6)
    tenfold = fit.contrast({"Intercept": 10})
    assert_allclose(reach(tenfold).row(0), 10 * REACH / 50)
    assert REACH / 1000 * 0.9 < fit.contrast({"Intercept": 1, "arm": 1})["conf_high"][0] < REACH / 200


@pytest.mark.parametrize("options", INFERENCES)
def test_the_heaviest_cell_of_within_decides_it(options):
    data = pl.concat([balanced(50, 9000).with_columns(cell=0), balanced(100, 1000).with_columns(cell=1)])
    table = pm.debias(data, pm.Validation("said", "truth", within="cell"), **options)
    assert_allclose(table["conf_high"], 0.9 * REACH / 50, rtol=0.01)


def test_the_subset_alone_and_the_forecast():
    fit = pm.fit(balanced(50), LABEL, method="debias")
    assert_allclose(fit.subset()["conf_high"], REACH / 50)
    assert fit.subset()["n_equivalent"][0] == 50
    # The variance of a mean of n rows from 2,000 goes as 1 / n − 1 / 2,000.
    sizes = np.array([50, 200, 1000])
    expected = fit.tidy()["std_error"][0] * np.sqrt((1 / sizes - 1 / 2000) / (1 / 50 - 1 / 2000))
    assert_allclose(fit.precision(sizes.tolist())["std_error"], expected)


def classified(n_levels, n=3000, size=60):
    """A category that is right in all its validated rows. Each block of 60 rows is alike, and so are its levels."""
    level = np.arange(n) % n_levels
    residual = np.where(np.arange(n) // n_levels % 2, 0.1, -0.1)
    data = pl.DataFrame({"said": level, "y": level + residual})
    return data.with_columns(truth=pl.when(size > ROW).then("said"))


@pytest.mark.parametrize("options", INFERENCES)
def test_a_category_that_was_never_seen_to_be_wrong(options):
    data = classified(3).with_columns(pl.col("said", "truth").replace_strict({0: "a", 1: "b", 2: "c"}))
    with pytest.warns(pm.SuspectDataWarning, match="no error is seen"):
        table = pm.debias(data, "y", LABEL, **options)
    assert_allclose(table["estimate"], [0, 1, 2], atol=1e-9)
    # Move each validated row to each other level. It stands for 49 others, and changes the levels' means.
    y, level = (each[:60] for each in arrays(classified(3), "y said"))
    squares = np.zeros((60, 3))
    for row in range(60):
        for other in {0, 1, 2} - {level[row]}:
            means = np.zeros(3)
            means[other], means[int(level[row])] = y[row] - other, level[row] - y[row]
            squares[row] += (np.r_[means[0], means[1:] - means[0]] / 20) ** 2 * 49 / 50 / 2
    # The typical move is the largest root mean square inside or outside a level that holds a quarter of the squares.
    parts = [squares[(level == each) == inside] for each in range(3) for inside in (True, False)]
    typical = np.max([part.mean(axis=0) * (part.sum(axis=0) >= squares.sum(axis=0) / 4) for part in parts], axis=0)
    assert_allclose(reach(table)["high"], REACH * np.sqrt(typical), rtol=1e-4)


def test_errors_may_come_a_cluster_at_a_time():
    """No yes in 20 whole clusters of 10 says no more than no yes in 20 rows."""
    data = balanced(200).with_columns(team=pl.int_range(pl.len()) // 10)
    assert_allclose(pm.debias(data, LABEL, cluster="team")["conf_high"], REACH / 20)


def test_an_error_free_outcome_that_is_constant_in_the_subset():
    rng, row = np.random.default_rng(0), np.arange(4000)
    x = rng.normal(size=4000)
    columns = {"y": row % 100 == 99, "w": x + rng.normal(size=4000), "x": np.where(row < 99, x, np.nan)}
    with pytest.warns(pm.FragileEstimateWarning) as caught:
        table = pm.debias(pl.DataFrame(columns), "y", pm.Validation("w", "x"))
    assert any("one value in nearly all" in str(each.message) for each in caught)
    assert table["conf_high"][0] == pytest.approx(REACH / 99, rel=0.1)


def test_only_flagged_rows_are_never_taken_for_a_random_subset():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        flag = rng.random(3000) < 0.2
        truth = np.where(flag & (rng.random(3000) < 0.4), rng.random(3000) < 0.7, np.nan)
        with pytest.warns(pm.NonRandomSubsetWarning):
            pm.debias(pl.DataFrame({"said": flag, "truth": truth}), LABEL)


@pytest.mark.parametrize("options", INFERENCES)
@pytest.mark.parametrize("verb", [pm.regcal, pm.moments])
def test_a_calibration_on_a_yes_or_no_that_was_never_seen_to_be_wrong(verb, options):
    """The slope is divided by a difference of two shares, each of 30 rows, so one wrong row moves it by 1 / 30."""
    data = classified(2)
    model = ("y", LABEL) if verb is pm.regcal else (LABEL, "y")
    with pytest.warns(pm.SuspectDataWarning, match="no error is seen"):
        table = verb(data, *model, **options)[1:]
    assert_allclose(table["estimate"], table["naive_estimate"])
    assert_allclose(reach(table).row(0), REACH / 30 * table["estimate"][0], rtol=1e-6)


@pytest.mark.parametrize("options", INFERENCES)
@pytest.mark.parametrize(
    ("verb", "model"),
    [(pm.debias, (LABEL, "y")), (pm.debias, ("y", LABEL)), (pm.regcal, ("y", LABEL)), (pm.moments, (LABEL, "y"))],
)
def test_an_ample_subset_keeps_its_interval(verb, model, options, monkeypatch):
    rng = np.random.default_rng(0)
    truth = rng.random(1500) < 0.4
    data = pl.DataFrame({"said": truth ^ (rng.random(1500) < 0.15), "truth": truth, "y": truth + rng.normal(size=1500)})
    data = data.with_columns(pl.when(ROW < 500).then("truth"))
    table = verb(data, *model, **options)
    monkeypatch.setattr(floor, "at_least", lambda estimate, *_: estimate)
    same(table, verb(data, *model, **options))


def test_a_rare_class_is_covered():
    """With 100 labels at a rate of 1%, over a third of studies see no yes."""
    rng, runs, n = np.random.default_rng(0), 150, 600
    truth = rng.random(runs * n) < 0.01
    said = np.clip(0.1 + 0.3 * truth + rng.normal(0, 0.1, runs * n), 0, 1)
    data = pl.DataFrame({"said": said, "truth": truth}).with_columns(pl.when(ROW % n < 100).then("truth"), run=ROW // n)
    with ignoring(pm.MecorWarning):
        table = pm.debias(data, LABEL, by="run")
    assert (table["estimate"].abs() < 1e-12).mean() > 0.25
    assert ((table["conf_low"] <= 0.01) & (table["conf_high"] >= 0.01)).sum() >= 0.95 * runs


X = pm.Validation("w", "x")


def with_a_rare_level(k, n=1500, size=200):
    """Of its 30 rows, k are validated. Their residuals alternate in sign, so that they can be raked on."""
    rng, row = np.random.default_rng(1), np.arange(n)
    x, residual, error = rng.normal(size=(3, n))
    rare = (row < k) | (row >= n - 30 + k)
    residual[rare], error[rare] = abs(residual[rare]) * (-1) ** np.arange(30), 0.2 * error[rare]
    x[:k] = np.repeat(np.linspace(-1, 1, (k + 1) // 2), 2)[:k]
    frame = pl.DataFrame({"y": 0.5 * x + residual, "w": x + 0.6 * error, "x": x, "rare": rare, "inside": row < size})
    return frame.with_columns(pl.when("inside").then("x"), site=pl.col("rare").replace_strict({False: "a", True: "b"}))


def quantiles(table):
    return (reach(table)["high"] / table["std_error"]).to_numpy()


@pytest.mark.parametrize(
    ("formula", "k", "own"),
    [
        ("y ~ Validation(w, x) + site", 3, 1),
        ("y ~ Validation(w, x) + rare", 4, 1),
        ("y ~ Validation(w, x) * site", 6, 2),
    ],
)
def test_a_rare_levels_terms_have_its_rows_less_twice_their_number_as_degrees_of_freedom(formula, k, own):
    found = quantiles(pm.debias(with_a_rare_level(k), formula))
    assert_allclose(found[2:], stats.t.ppf(0.975, k - 2 * own))
    assert (found[:2] < stats.t.ppf(0.975, 30)).all()


def test_the_bootstrap_is_widened_for_them_too():
    with ignoring(pm.FailedFitWarning, pm.FragileEstimateWarning):
        fit = pm.fit(with_a_rare_level(8), "y", [X, "site"], method="debias", inference="bootstrap", n_boot=400, seed=0)
    table, draws = fit.tidy(), fit.draws().drop("draw").drop_nulls().to_numpy()
    percentile = np.diff(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)[0]
    ratio = (table["conf_high"] - table["conf_low"]).to_numpy() / percentile
    assert_allclose(ratio, [1, 1, stats.t.ppf(0.975, 8 - 2) / stats.norm.ppf(0.975)], rtol=0.04)


def test_raking_goes_on_without_the_score_of_a_level_whose_rows_lie_on_one_side():
    data = with_a_rare_level(3).with_columns(y=pl.when(ROW < 3).then(0.5 * pl.col("w") + 1 + ROW / 4).otherwise("y"))
    with pytest.warns(pm.FragileEstimateWarning, match=r"without the scores of 'site\[b\]', since"):
        table = pm.debias(data, "y", [X, "site"])

    def fit(rows, columns, weight):
        value, scores = regression("gaussian")(rows, [*columns, "rare"], weight)
        return value, scores[:, :2]

    assert_allclose(table["estimate"], raked(data, fit, ["y", "w"], ["y", "x"]), rtol=1e-6)
    assert quantiles(table)[2] == pytest.approx(stats.t.ppf(0.975, 1))


@pytest.mark.parametrize("options", [*INFERENCES, {"cluster": (ROW % 40).alias("team")}])
def test_a_level_with_no_validated_row_leaves_the_other_terms(options):
    data, debias = with_a_rare_level(0), partial(pm.debias, **options)
    with ignoring(pm.FragileEstimateWarning), pytest.warns(pm.FailedFitWarning, match=r"or none, so 'site\[b\]' can't"):
        table = debias(data, "y", [X, "site"])
    assert table["estimate"][2] is None
    assert table["naive_estimate"][2] == pytest.approx(least_squares(*arrays(data, "y w rare"))[0][2])

    def fit(rows, columns, weight):
        value, scores = regression("gaussian")(rows, [*columns, *["rare"] * rows["rare"].any()], weight)
        return value, scores[:, :2]

    assert_allclose(table["estimate"][:2], raked(data, fit, ["y", "w"], ["y", "x"]), rtol=1e-6)
    assert_allclose(table["std_error"][:2], debias(data.filter(~pl.col("rare")), "y", X)["std_error"], rtol=0.2)
