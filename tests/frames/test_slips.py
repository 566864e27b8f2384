"""A slip in the data is noticed by every verb alike, and real data that resemble one are left alone."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor.frames.read.extremes import Extremes

N, ROW = 2000, pl.int_range(pl.len())
LABELS, STUDY = pm.Validation("label", "truth"), pm.Validation("w", "x")


def people():
    """Every true value is known. Rows labelled yes are drawn ten times as often as the others."""
    rng = np.random.default_rng(0)
    x, truth = rng.normal(130, 10, N), rng.random(N) < 0.3
    label = truth ^ (rng.random(N) < 0.1)
    chance = np.where(label, 0.5, 0.05)
    columns = {"x": x, "w": x + rng.normal(0, 5, N), "y": x / 10 + 2 * label + rng.normal(size=N), "chance": chance}
    columns |= {"truth": truth, "label": label, "drawn": rng.random(N) < chance, "firm": rng.integers(0, 200, N)}
    return pl.DataFrame(columns | {"visits": rng.poisson(np.exp(rng.normal(0, 0.6, N)))})


def only_if_drawn(*names):
    return people().with_columns(pl.when("drawn").then(pl.col(names)))


@pytest.mark.parametrize("design", [{"within": "label"}, {"probability": "chance"}])
def test_shares_refuses_to_lose_its_design(design):
    with pytest.raises(pm.MecorError, match="'firm' is missing most often"):
        pm.shares(only_if_drawn("truth", "firm"), pm.Validation("label", "truth", **design), cluster="firm")


@pytest.mark.filterwarnings("ignore::polars_mecor.DroppedRowsWarning")
def test_shares_notices_a_drop_that_favours_a_label_and_a_swap():
    with pytest.warns(pm.NonRandomSubsetWarning, match="'firm' is missing most often"):
        pm.shares(only_if_drawn("truth", "firm"), LABELS, cluster="firm")
    with pytest.warns(pm.SuspectDataWarning, match="swapped"):
        pm.shares(only_if_drawn("truth"), pm.Validation("truth", "label"))


def test_shares_notices_a_filled_class():
    assert pm.fit(people(), LABELS, method="shares").warnings().is_empty()
    with pytest.warns(pm.SuspectDataWarning, match="'truth' is never missing, and is False"):
        pm.shares(people().with_columns(pl.col("truth") & (ROW < 300)), LABELS)


@pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
@pytest.mark.parametrize("external", [False, True])
def test_a_few_filled_zeros_are_noticed(external):
    filled = people().with_columns(pl.col("x") * (ROW % 10 > 0))
    fit = pm.fit(people(), "y", pm.External("w", "x", filled)) if external else pm.fit(filled, "y", STUDY)
    assert fit.warnings()["message"].str.contains("is 0 in 10% of rows").any()


def test_filled_zeros_are_noticed_in_the_external_data_of_an_outcome():
    study = pm.External("w", "x", people().with_columns(pl.col("x") * (ROW % 2)).select("w", "x"))
    with pytest.warns(pm.MecorWarning) as caught:
        pm.moments(people(), study, ["visits", "firm", "chance"])
    assert any("is 0 in 50% of rows" in str(each.message) for each in caught)


def test_a_frame_of_only_the_drawn_rows_is_noticed():
    with pytest.warns(pm.NonRandomSubsetWarning, match="rows that were not drawn"):
        pm.regcal(people().filter("drawn"), "y", pm.Validation("w", "x", probability="chance"))


@pytest.mark.parametrize("code", [99, 32742])
def test_a_code_in_a_count_is_far_and_only_a_column_is_to_be_replaced(code):
    coded = people().with_columns(visits=pl.when(ROW % 50 == 0).then(code).otherwise("visits"))
    with pytest.warns(pm.SuspectDataWarning, match=rf"pl.col\('visits'\).replace\({code}, None\)"):
        pm.debias(coded, "y ~ Validation(w, x) + visits")
    with pytest.warns(pm.SuspectDataWarning, match="null where it is stored"):
        pm.debias(coded, "y ~ Validation(w, x) + I(2 * visits)")


def test_incomes_that_are_top_coded_at_their_mean_are_not_far():
    for seed in range(10):
        income = np.random.default_rng(seed).lognormal(10, 1, 3000)
        income[income > 150_000] = income[income > 150_000].mean()
        assert not list(Extremes.of("income", income).cautions("income"))


def test_two_texts_that_write_their_numbers_differently_match():
    numbers = only_if_drawn("truth").cast({"label": pl.Int8, "truth": pl.Float64})
    texts = numbers.cast({"label": pl.String, "truth": pl.String})
    assert pm.shares(texts, LABELS).drop("term").equals(pm.shares(numbers, LABELS).drop("term"))


def test_a_label_that_is_never_the_reference_level_is_named():
    frame = people().with_columns(truth=pl.format("c{}", ROW % 3), label=pl.format("c{}", 1 + (ROW % 3 == 2)))
    with pytest.warns(pm.FragileEstimateWarning, match="'label' is never at its reference level"):
        pm.debias(frame.with_columns(truth=pl.when(ROW < 600).then("truth")), "y", LABELS)


def test_fit_takes_changed_data_for_no_reason_to_try_another_method(tmp_path):
    class Rewriting(ThreadPoolExecutor):
        def submit(self, *arguments):
            (future := super().submit(*arguments)).result()
            only_if_drawn("x").with_columns(pl.col("y") * 2).write_csv(tmp_path / "a.csv")
            return future

    only_if_drawn("x").write_csv(tmp_path / "a.csv")
    with Rewriting(1) as pool, pytest.raises(pm.MecorError, match="changed between two passes"):
        pm.fit(pm.Partitions([pl.scan_csv(tmp_path / "a.csv")], pool), "y", STUDY)


def test_too_many_shares_or_simulations_are_refused_at_once():
    frame = pl.select(id=pl.int_range(20_000)).with_columns(label=ROW % 1000, truth=ROW % 1000)
    with pytest.raises(pm.MecorError, match="20,000 groups, 1,000 classes"):
        pm.shares(frame, LABELS, by="id")
    with pytest.raises(pm.MecorError, match="Lower n_sim"):
        pm.simex(people(), "truth", pm.AssumedVariance("w", 1), family="binomial", n_sim=10**5, lambdas=range(1, 999))
