import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_mecor as pm
from polars_mecor.inference import units
from tests.helpers import CALLS, COMMON, OTHERS, PEOPLE, VALIDATION, ignoring, people, same, tidy


@pytest.mark.parametrize("name", COMMON)
def test_near_the_sandwich(name):
    drawn, expected = tidy(PEOPLE, name, inference="bootstrap", seed=0), tidy(PEOPLE, name)
    same(drawn, expected, columns=["estimate", "naive_estimate", "naive_std_error"])
    assert_allclose(drawn["std_error"], expected["std_error"], rtol=0.12)


def test_figures_come_from_the_draws():
    fit = pm.fit(PEOPLE, **CALLS["validation"], inference="bootstrap", n_boot=200, seed=1, alpha=0.1)
    table, draws = fit.tidy(), fit.draws().drop("draw").to_numpy()
    assert draws.shape == (200, 5)
    assert_allclose(table.select("conf_low", "conf_high").to_numpy().T, np.quantile(draws, [0.05, 0.95], axis=0))
    assert_allclose(fit.vcov().drop("term").to_numpy(), np.cov(draws.T))


def test_seeds():
    first, again, other, free = (
        tidy(PEOPLE, "mle", inference="bootstrap", n_boot=30, seed=seed) for seed in (1, 1, 2, None)
    )
    assert first.equals(again) and not first.equals(other) and not first.equals(free)


def test_the_subset_is_resampled_apart():
    """Twelve validated rows in every draw always fit two terms. Drawn among the rest, they could be too few."""
    frame = pm.datasets.covariate_validation(3000, subset=0.004, reliability=0.99)
    fit = pm.fit(
        frame, "y", pm.Validation("x_star", "x"), method="standard", inference="bootstrap", n_boot=3000, seed=0
    )
    assert fit.glance()["n_boot_failed"].item() == 0


def test_external_data_and_assumed_covariances_add_their_uncertainty():
    big, small = people(5000, seed=3), OTHERS[:40]
    external = pm.fit(
        big, "y", pm.External("s", "x", small), method="standard", inference=["bootstrap", "delta"], seed=0
    )
    model = external.error_model()
    coef = dict(zip(model["term"], model["estimate"], strict=True))

    def error(study):
        return pm.regcal(big, "y", study, inference="bootstrap", seed=0)["std_error"][1]

    known = error(pm.AssumedModel("s", coef))
    assert external.tidy()["std_error"][1] > 2 * known
    assert error(pm.AssumedModel("s", coef, vcov=np.diag(model["std_error"] ** 2))) > 2 * known


def test_failed_draws_are_counted():
    rare = pl.int_range(pl.len()).is_in(PEOPLE["x"].is_not_null().arg_true()[:2].to_list())
    with pytest.warns(pm.FailedFitWarning, match=r"\d+ of 300 bootstrap draws failed"):
        fit = pm.fit(
            PEOPLE, "y", [VALIDATION, rare.alias("rare")], method="standard", inference="bootstrap", n_boot=300, seed=0
        )
    assert 15 < fit.glance()["n_boot_failed"].item() == fit.draws()["x"].null_count() < 70  # About 300 / e²
    assert fit.tidy()["conf_low"].is_finite().all()


@pytest.mark.parametrize("name", ["validation", "mle", "differential", "logistic", "poisson validation"])
@pytest.mark.parametrize("design", [{}, {"weights": "weight", "cluster": "person"}], ids=["rows", "clusters"])
def test_blocks_match_rows_on_data_sorted_by_the_outcome(name, design, monkeypatch):
    outcome = CALLS[name]["outcome"]
    frame = (
        people(5000, seed=4)
        .sort(outcome if isinstance(outcome, str) else "q")
        .with_columns(person=pl.int_range(pl.len()) // 2)
    )
    options = {"inference": "bootstrap", "n_boot": 600, "seed": 0, **design}
    by_row = tidy(frame, name, **options)
    monkeypatch.setattr(units, "MOST_UNBLOCKED_ROWS", 1000)
    by_block = tidy(frame, name, **options)
    assert not by_block.equals(by_row)
    assert_allclose(by_block["std_error"], by_row["std_error"], rtol=0.15)
    same(tidy(frame.reverse().lazy(), name, **options), by_block, 1e-8)
    same(tidy(pm.Partitions(frame.iter_slices(1700)), name, **options), by_block, 1e-8)


def test_groups_may_take_several_passes(monkeypatch):
    frame = people(4000, seed=5)
    monkeypatch.setattr(units, "MOST_UNBLOCKED_ROWS", 1330)
    monkeypatch.setattr(units, "MOST_BLOCKS", units.FEWEST_BLOCKS)
    options = {"by": "site", "inference": "bootstrap", "n_boot": 400, "seed": 0}
    sizes = frame["site"].value_counts()["count"]
    assert sizes.min() <= 1330 < sizes.max()
    expected = tidy(frame, "replicates", **options)
    assert_allclose(expected["std_error"], tidy(frame, "replicates", by="site")["std_error"], rtol=0.15)
    monkeypatch.setattr(units, "PASS_NUMBERS", 1000)
    same(tidy(frame.lazy(), "replicates", **options), expected)


@pytest.mark.filterwarnings(
    "ignore::polars_mecor.AssumptionWarning"
)  # Rounding the truth makes the error differential.
def test_equal_rows_are_dealt_apart():
    frame = people(30_000, seed=6).with_columns(pl.col("y", "s", "x").round())
    drawn = pm.regcal(frame.sort("y"), "y", VALIDATION, inference="bootstrap", seed=0)
    assert_allclose(drawn["std_error"], pm.regcal(frame, "y", VALIDATION)["std_error"], rtol=0.1)


@pytest.mark.parametrize("name", ["validation", "replicates", "mle", "calibration", "outcome", "logistic", "external"])
@pytest.mark.parametrize(("copies", "outcome"), [(600, 2.5), (25, 30.0)], ids=["limit", "top code"])
@pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
def test_one_row_with_many_copies(name, copies, outcome):
    """Too few of the rows are copies for a sample of them to show it."""
    frame = people(30_000, seed=7)
    row = frame.drop_nulls().head(1).with_columns(y=outcome, q=outcome, z=3.0)
    frame = pl.concat([frame, *[row] * copies])
    options = {"predictors": [pm.External("s", "x", frame.drop_nulls("x")), "z"]} if name == "external" else {}
    drawn = tidy(frame, name, inference="bootstrap", n_boot=500, seed=0, **options)
    assert_allclose(drawn["std_error"], tidy(frame, name, **options)["std_error"], rtol=0.15)


def test_only_the_group_with_copies_is_dealt_by_position():
    frame = people(24_000, seed=8)
    frame = pl.concat([frame, *[frame.filter(half="b").head(1).with_columns(y=10.0)] * 15])
    forward, backward = (
        tidy(each, "replicates", by="half", inference="bootstrap", n_boot=500, seed=0)
        for each in (frame, frame.reverse())
    )
    same(forward.filter(half="a"), backward.filter(half="a"), 1e-8)
    assert_allclose(forward["std_error"], tidy(frame, "replicates", by="half")["std_error"], rtol=0.15)


def test_a_bootstrap_whose_every_draw_fails_says_why():
    frame = people(600).with_columns(ward=pl.format("w{}", pl.int_range(pl.len()) % 40))
    frame = frame.with_columns(x=pl.when(pl.int_range(pl.len()) < 60).then("w"))
    message = "(?s)50 of 50 .* no interval.*rare levels.*inference='sandwich'.*'ward' is never .* validation subset"
    with pytest.warns(pm.FailedFitWarning, match=message), ignoring(pm.WeakCalibrationWarning):
        table = pm.regcal(frame, "y", [VALIDATION, "ward"], inference="bootstrap", n_boot=50, seed=0)
    assert table["estimate"].null_count() == 0 and table["conf_low"].is_null().all()


@pytest.mark.parametrize("most_rows", [100, units.MOST_UNBLOCKED_ROWS])
def test_external_data_are_resampled_within_each_group(most_rows, monkeypatch):
    monkeypatch.setattr(units, "MOST_UNBLOCKED_ROWS", most_rows)
    others = people(1200, seed=9).drop_nulls("x")
    fewer = others.filter((pl.col("half") == "a") | (pl.col("clinic") < 10))
    fit = pm.fit(
        people(6000),
        "y",
        pm.External("s", "x", fewer),
        method="standard",
        by="half",
        inference=["bootstrap", "sandwich"],
        seed=0,
    )
    errors = fit.tidy("sandwich").filter(term="x")["std_error"]
    assert errors[1] > 1.3 * errors[0]
    assert_allclose(fit.tidy()["std_error"], fit.tidy("sandwich")["std_error"], rtol=0.12)


@pytest.mark.parametrize("most_rows", [100, units.MOST_UNBLOCKED_ROWS])
def test_a_subset_drawn_with_known_chances_has_no_fixed_size(most_rows, monkeypatch):
    monkeypatch.setattr(units, "MOST_UNBLOCKED_ROWS", most_rows)
    chance = pl.when(pl.col("y") > 2).then(0.9).otherwise(0.2)
    frame = people(12_000, seed=10).drop_nulls("x")
    frame = frame.with_columns(x=pl.when((pl.col("years") - 0.5) / 1.5 < chance).then("x"))
    study = pm.Validation("s", "x", probability=chance)
    fit = pm.fit(frame, "y", study, method="standard", inference=["bootstrap", "sandwich"], n_boot=2000, seed=0)
    assert_allclose(fit.tidy()["std_error"], fit.tidy("sandwich")["std_error"], rtol=0.08)
