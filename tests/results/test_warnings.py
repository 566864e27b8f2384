"""`Fit.warnings()`: what a fit warned of, as a frame."""

import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_mecor as pm
from polars_mecor.analysis import portions
from tests.helpers import PEOPLE, VALIDATION, arrays, fit_standard, ignoring, least_squares, people

row = pl.int_range(pl.len())
OWN = {"category": pl.String, "message": pl.String}
GRID = pm.AssumedVariance("w", [0.1, 0.3])
SHAPES = [
    (VALIDATION, None, {}),
    (VALIDATION, ["half", "arm"], {"half": pl.String, "arm": pl.Int64}),
    (GRID, None, {"variance": pl.Float64}),
    (GRID, "half", {"half": pl.String, "variance": pl.Float64}),
]


def quietly(frame, study=VALIDATION, **options):
    with ignoring(pm.MecorWarning):
        return fit_standard(frame, "y", [study, "z"], **options)


@pytest.mark.parametrize(("study", "by", "keys"), SHAPES)
def test_with_nothing_amiss_it_has_its_columns_and_no_rows(study, by, keys):
    table = pm.fit(PEOPLE, "y", [study, "z"], method="standard", by=by).warnings()
    assert table.schema == pl.Schema(keys | OWN) and table.is_empty()


@pytest.mark.parametrize(("study", "by", "keys"), SHAPES)
def test_a_warning_about_every_fit_has_a_row_for_each(study, by, keys):
    fit = quietly(PEOPLE.with_columns(pl.when(row % 10 > 0).then("z")), study, by=by)
    table = fit.warnings()
    assert table.schema == pl.Schema(keys | OWN)
    fits = fit.tidy().filter(term="z").select(*keys, category=pl.lit("DroppedRowsWarning"))
    assert_frame_equal(table.drop("message"), fits)


def test_only_the_group_and_the_point_concerned_have_a_row():
    frame = PEOPLE.with_columns(pl.col("w") * pl.when(half="a").then(10).otherwise(1))
    table = quietly(frame, pm.AssumedVariance("w", [0.3, 5]), by="half").warnings()
    with pytest.raises(pm.MecorError) as alone:
        pm.fit(frame.filter(half="b"), "y", [pm.AssumedVariance("w", 5.0), "z"], method="standard")
    assert table.rows() == [("b", 5.0, "FailedFitWarning", str(alone.value))]


def wards():
    """Of 260 wards, every tenth can be fitted. The others fail in three ways, some with counts of their own."""
    ward, place = row // 30, row % 30
    fault = pl.when(ward % 10 > 0).then(ward % 3).otherwise(-1)
    frame = people(7800, seed=5).with_columns(ward=ward, fault=fault, place=place)
    return frame.with_columns(
        x=pl.when((fault != 0) | (place < ward % 4)).then(pl.col("s") + pl.col("years")),
        z=pl.when(fault == 1).then("s").otherwise("z"),
    ).filter((pl.col("fault") != 2) | (pl.col("place") <= pl.col("ward") % 2))


def test_each_of_many_failed_groups_has_the_error_that_it_has_alone():
    frame = wards()
    table = quietly(frame, by="ward").warnings().filter(category="FailedFitWarning")
    assert table["ward"].to_list() == [ward for ward in range(260) if ward % 10]
    assert table["message"].n_unique() > 3
    for ward, message in table.select("ward", "message").rows():
        with pytest.raises(pm.MecorError) as alone:
            pm.regcal(frame.filter(ward=ward), "y", [VALIDATION, "z"])
        assert message == str(alone.value)


def weak_and_gappy():
    """The substitute is noise in the first two sites, and the last two lose 7 and 12 rows."""
    place = row.over("site")
    lost = pl.col("site").replace_strict({"east": 0, "north": 7, "south": 12})
    return PEOPLE.with_columns(s=pl.when(site="south").then("s").otherwise("years"), z=pl.when(place >= lost).then("z"))


def test_each_group_has_its_own_figures():
    frame = weak_and_gappy()
    table = quietly(frame, by="site").warnings()
    weak, dropped = (
        dict(table.filter(category=each).select("site", "message").rows())
        for each in ("WeakCalibrationWarning", "DroppedRowsWarning")
    )
    assert list(weak) == ["east", "north"] and list(dropped) == ["north", "south"]
    for site, message in weak.items():
        coefficients, covariance = least_squares(*arrays(frame.filter(site=site).drop_nulls("z"), "x s z"))
        assert f"F = {coefficients[1] ** 2 / covariance[1, 1]:.1f}," in message
    for site, count in ("north", 7), ("south", 12):
        assert dropped[site].startswith(f"Dropped {count} ") and f"'z' in {count}." in dropped[site]


@pytest.mark.parametrize("study", [VALIDATION, pm.AssumedVariance("w", [0.1, 0.9])])
def test_groups_fitted_in_portions_have_the_same_rows(study, monkeypatch):
    frame = wards().filter(pl.col("ward") < 60).with_columns(pl.when(row % 50 > 0).then("y"))
    expected = quietly(frame, study, by="ward").warnings()
    monkeypatch.setattr(portions, "MOST_CELLS", 0)
    monkeypatch.setattr(portions, "PORTION_CELLS", 1)
    assert_frame_equal(quietly(frame, study, by="ward").warnings(), expected)
    assert {"DroppedRowsWarning", "FailedFitWarning"} <= set(expected["category"])


def test_it_survives_pickling():
    fit = quietly(weak_and_gappy(), by="site")
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).warnings(), fit.warnings())
    assert not fit.warnings().is_empty()


def test_it_has_what_was_warned_of_whatever_the_filters():
    with pytest.warns(pm.MecorWarning) as caught:
        heard = pm.fit(weak_and_gappy(), "y", [VALIDATION, "z"], method="standard", by="site")
    silenced = quietly(weak_and_gappy(), by="site")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_frame_equal(silenced.warnings(), heard.warnings())
    assert set(heard.warnings()["category"]) == {each.category.__name__ for each in caught}


@pytest.mark.parametrize(("variance", "warned"), [(0.1, False), (0.4, True)])
def test_simex_warns_only_of_a_bias_that_matters(variance, warned):
    x, error, noise = np.random.default_rng(0).normal(size=(3, 50_000))
    data = pl.DataFrame({"y": x + noise, "w": x + variance**0.5 * error})
    with ignoring(pm.FragileEstimateWarning):
        fit = pm.fit(data, "y", pm.AssumedVariance("w", variance), method="simex", extrapolant="quadratic")
    slope = fit.tidy().row(1, named=True)
    assert (1 - slope["estimate"] > 4 * slope["std_error"]) == warned
    assert fit.warnings()["message"].str.contains("leaves a bias").any() == warned
