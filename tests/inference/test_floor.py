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
    # A row moves its own arm's share up by d = 1 / (the arm's labels), so each arm decides one side of the difference.
    assert_allclose(reach(fit.tidy()), [[0, REACH / 50], [REACH / 50, REACH / 1000]], atol=1e-9)
    assert_allclose(reach(fit.contrast({"Intercept": 10})).row(0), [0, 10 * REACH / 50], atol=1e-9)
    assert_allclose(fit.contrast({"Intercept": 1, "arm": 1})["conf_high"], REACH / 1000)
    assert_allclose(fit.predict(pl.DataFrame({"arm": [0, 1]}))["conf_high"], [REACH / 50, REACH / 1000])


def test_an_ample_arm_does_not_vouch_for_another():
    """Either a yes among the first arm's 50 labels or a no among the second's 1,000 would lower the difference."""
    data = pl.concat([balanced(50).with_columns(arm=0), balanced(1000, truth=1).with_columns(arm=1)])
    with ignoring(pm.MecorWarning):
        table = pm.debias(data, pm.Validation("said", "truth", within="arm"), "arm")
    assert_allclose(reach(table).row(1), [REACH / 50, 0], atol=1e-9)


def outlets(accuracy, n=3000, size=400):
    """A label that is seldom wrong, in three outlets of which the first is small."""
    rng, row = np.random.default_rng(0), np.arange(n)
    truth = rng.random(n) < 0.3
    outlet = np.where(row % 25 == 0, "a", np.where(row % 2, "b", "c"))
    columns = {"said": truth ^ (rng.random(n) > accuracy), "truth": truth, "y": truth + rng.normal(size=n)}
    return pl.DataFrame(columns | {"outlet": outlet}).with_columns(pl.when(size > ROW).then("truth"))


@pytest.mark.parametrize(
    ("formula", "method"),
    [
        ("Validation(said, truth) ~ {}", "debias"),
        ("y ~ Validation(said, truth) + {}", "debias"),
        ("y ~ Validation(said, truth) + {}", "standard"),
    ],
)
def test_a_contrasts_floor_is_the_same_from_any_reference_level(formula, method):
    data = outlets(accuracy=0.995)
    with ignoring(pm.MecorWarning):
        from_a, from_b = (
            pm.fit(data, formula.format(f"relevel(outlet, ref='{each}')"), method=method) for each in "ab"
        )
    b, c = from_a.tidy()["term"][-2:]
    contrast, direct = from_a.contrast({c: 1, b: -1}), from_b.tidy()[-1]
    # The degrees of freedom of a contrast are only approximate.
    assert_allclose(reach(contrast), reach(direct), rtol=0.03)


@pytest.mark.parametrize("options", INFERENCES)
def test_the_heaviest_cell_of_within_decides_it(options):
    data = pl.concat([balanced(50, 9000).with_columns(cell=0), balanced(100, 1000).with_columns(cell=1)])
    table = pm.debias(data, pm.Validation("said", "truth", within="cell"), **options)
    assert_allclose(table["conf_high"], 0.9 * REACH / 50, rtol=0.01)


def test_a_thin_cell_is_named_and_counts_by_the_effective_number_of_rows():
    data = pl.concat([balanced(5, 1000).with_columns(cell=0), balanced(400, 9000).with_columns(cell=1)])
    with pytest.warns(pm.FragileEstimateWarning, match="few validated rows: 5 where cell=0"):
        table = pm.debias(data, pm.Validation("said", "truth", within="cell"))
    assert_allclose(table["conf_high"], REACH * (0.1**2 / 5 + 0.9**2 / 400), rtol=0.01)


def test_the_subset_alone_and_the_forecast():
    fit = pm.fit(balanced(50), LABEL, method="debias")
    assert_allclose(fit.subset()["conf_high"], REACH / 50)
    assert fit.subset()["n_equivalent"][0] == 50
    # The floor is a fixed number of rows.
    sizes = np.array([50, 200, 1000])
    expected = fit.tidy()["std_error"][0] * 50 / sizes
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
    moves = np.zeros((60, 3, 3))
    for row in range(60):
        for other in {0, 1, 2} - {level[row]}:
            means = np.zeros(3)
            means[other], means[int(level[row])] = y[row] - other, level[row] - y[row]
            moves[row, other] = abs(np.r_[means[0], means[1:] - means[0]]) / 20 * (49 / 50) ** 0.5
    # The typical move is the largest Σ d² / Σ d inside or outside a level that holds a quarter of the squares.
    parts = [moves, *(moves[(level == each) == inside] for each in range(3) for inside in (True, False))]
    sums, squares = (np.array([(part**power).sum(axis=(0, 1)) for part in parts]) for power in (1, 2))
    typical = np.max(squares / sums * (squares > squares[0] / 4), axis=0)
    assert_allclose(reach(table)["high"], REACH * typical, rtol=1e-4)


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
    assert table["conf_low"].min() == 0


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


@pytest.mark.parametrize("reference", ["a", "perfect"])
def test_a_level_that_cant_be_raked_on_costs_the_others_nothing(reference):
    """The label is no in ten rows of the last system, and none of those is validated."""
    rng, row = np.random.default_rng(0), np.arange(3000)
    truth = (rng.random(3000) < 0.6) | (row >= 2000)
    said = np.where(row < 2000, truth ^ (rng.random(3000) < 0.15), row < 2990)
    data = pl.DataFrame({"system": np.repeat(["a", "b", "perfect"], 1000), "said": said, "truth": truth})
    data = data.with_columns(pl.when(ROW % 1000 < 100).then("truth"))
    with pytest.warns(pm.FragileEstimateWarning, match="went on without the scores"):
        fit = pm.fit(data, f"Validation(said, truth) ~ relevel(system, ref='{reference}')", method="debias")
    together = fit.predict(pl.DataFrame({"system": ["a", "b"]}))["std_error"]
    assert_allclose(together, pm.debias(data[:2000], LABEL, by="system")["std_error"], rtol=0.05)


@pytest.mark.parametrize("options", [*INFERENCES, {"cluster": (ROW % 40).alias("team")}])
def test_a_level_with_no_validated_row_leaves_the_other_terms(options):
    data, debias = with_a_rare_level(0), partial(pm.debias, **options)
    with (
        ignoring(pm.FragileEstimateWarning, pm.NonRandomSubsetWarning),
        pytest.warns(pm.FailedFitWarning, match=r"or none, so 'site\[b\]' can't"),
    ):
        table = debias(data, "y", [X, "site"])
    assert table["estimate"][2] is None
    assert table["naive_estimate"][2] == pytest.approx(least_squares(*arrays(data, "y w rare"))[0][2])

    def fit(rows, columns, weight):
        value, scores = regression("gaussian")(rows, [*columns, *["rare"] * rows["rare"].any()], weight)
        return value, scores[:, :2]

    assert_allclose(table["estimate"][:2], raked(data, fit, ["y", "w"], ["y", "x"]), rtol=1e-6)
    assert_allclose(table["std_error"][:2], debias(data.filter(~pl.col("rare")), "y", X)["std_error"], rtol=0.2)


@pytest.mark.parametrize("size", [60, 6000])
def test_a_calibrations_prediction_has_the_floor_of_its_own_level(size):
    """A true yes among the validated noes moves the fit there by 1 / their number, whichever is called yes."""
    data = classified(2, n=12_000, size=size).with_columns(y=pl.col("said") + (pl.col("y") - pl.col("said")) / 1000)
    flipped = data.with_columns(-pl.col("said", "truth") + 1)
    with ignoring(pm.SuspectDataWarning):
        fit, other = (pm.fit(each, "y", LABEL, method="standard") for each in (data, flipped))
    intercept = reach(fit.tidy()).row(0)
    assert_allclose(intercept, REACH / (size / 2), rtol=1e-6)
    assert_allclose(reach(other.contrast({"Intercept": 1, other.tidy()["term"][1]: 1})).row(0), intercept, rtol=1e-6)
