"""Groups and sensitivity grids."""

import warnings

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_mecor as pm
from polars_mecor.analysis import portions
from tests.helpers import (
    CALLS,
    COMMON,
    FIGURES,
    PEOPLE,
    VALIDATION,
    fit_standard,
    ignoring,
    people,
    same,
    tidy,
    tidy_half,
)

INFERENCE = [{"inference": kind} for kind in ("sandwich", "delta", "zerovar")]
INFERENCE += [{"inference": "bootstrap", "n_boot": 30, "seed": 0}]


@pytest.mark.parametrize("options", [*INFERENCE, {"cluster": "clinic"}, {"by": "half"}, {"method": "simex"}])
@pytest.mark.parametrize(("keyword", "values"), [("variance", [0.3, 0.0, 0.1]), ("reliability", np.array([0.7, 0.9]))])
@pytest.mark.filterwarnings("ignore:The .* extrapolant leaves")
def test_each_point_of_a_grid_is_its_own_fit(keyword, values, options):
    def table(assumed):
        return fit_standard(PEOPLE, "y", [pm.AssumedVariance("w", **{keyword: assumed}), "z"], **options).tidy()

    grid = table(values)
    assert grid.columns[: grid.columns.index("term")] == ["half"] * ("by" in options) + [keyword]
    assert grid[keyword].unique(maintain_order=True).to_list() == list(values)
    for value in values:
        same(grid.filter(pl.col(keyword) == value), table(value))


@pytest.mark.parametrize("options", INFERENCE)
def test_a_frame_of_assumed_models(options):
    models = pl.DataFrame({"q": [0.7, 0.5], "Intercept": [2.0, 1.0]})
    grid = pm.moments(PEOPLE, pm.AssumedModel("q", models), "z", **options)
    assert grid.columns[0] == "scenario"
    for number, coef in enumerate(models.iter_rows(named=True)):
        same(grid.filter(scenario=number), pm.moments(PEOPLE, pm.AssumedModel("q", coef), "z", **options))


@pytest.mark.parametrize("options", [{}, {"method": "simex", "n_sim": 4, "seed": 0}])
def test_a_grid_outside_the_linear_model(options):
    def table(variance):
        return fit_standard(
            PEOPLE, "ill", [pm.AssumedVariance("w", variance), "z"], family="binomial", **options
        ).tidy()

    same(table([0.1, 0.3]).filter(variance=0.3), table(0.3))


def test_impossible_points_give_null_rows_and_one_warning():
    with pytest.warns(pm.FailedFitWarning, match="(?s)3 of 4 fits failed.*variance=5.0: .*largest possible") as caught:
        fit = pm.fit(PEOPLE, "y", pm.AssumedVariance("w", [5, 0.3, 9, -1]), method="standard")
    assert len(caught) == 1
    assert fit.tidy().filter(pl.col("variance") != 0.3).select(FIGURES).null_count().row(0) == (6,) * len(FIGURES)
    same(fit.tidy().filter(variance=0.3), pm.regcal(PEOPLE, "y", pm.AssumedVariance("w", 0.3)))
    assert fit.naive()["estimate"].null_count() == 0 and "variance = 9" in fit.summary()


@pytest.mark.parametrize("name", COMMON)
@pytest.mark.parametrize("inference", ["sandwich", "bootstrap"])
def test_a_group_that_cannot_be_fitted_never_stops_the_rest(name, inference):
    tiny, empty = (
        PEOPLE[:2].with_columns(half=pl.lit("c")),
        PEOPLE[:5].with_columns(half=pl.lit("d"), z=None, arm=None, site=None),
    )
    options = {"by": "half", "inference": inference, "n_boot": 10 if inference == "bootstrap" else None, "seed": 0}
    reasons = "(?s)half='c': .*half='d': There are no complete rows"
    with pytest.warns(pm.FailedFitWarning, match=reasons) as caught, ignoring(pm.DroppedRowsWarning):
        table = tidy(pl.concat([tiny, PEOPLE, empty], how="vertical_relaxed"), name, **options)
    assert len(caught) == 1
    assert table.filter(pl.col("half") > "b")["estimate"].is_null().all()
    same(table.filter(pl.col("half") <= "b"), tidy(PEOPLE, name, **options))


def test_keys_keep_their_types_and_are_sorted():
    order = pl.Enum(["south", "unused", "north", "east"])
    frame = people(3000).with_columns(
        pl.col("site").cast(order), day=pl.when(pl.col("arm") == 1).then(pl.date(2020, 1, 1))
    )
    table = pm.regcal(frame.lazy(), "y", VALIDATION, by=["site", "day"])
    keys = table.select("site", "day").unique(maintain_order=True)
    assert keys.equals(frame.select("site", "day").unique().sort("site", "day", nulls_last=True))
    same(
        table.filter(pl.col("day").is_null(), site="east"), pm.regcal(frame.filter(arm=0, site="east"), "y", VALIDATION)
    )


@pytest.mark.parametrize("name", ["validation", "external", "cox"])
def test_groups_with_different_levels(name):
    frame = PEOPLE.filter((pl.col("half") == "a") | (pl.col("site") != "east"))
    with pytest.warns(pm.SuspectDataWarning, match="'site' is never 'east' for half='b'"):
        table = tidy(frame, name, by="half").filter(half="b")
    assert table.filter(pl.col("estimate").is_null())["term"].to_list() == ["site[north]"]
    same(table.drop_nulls(), tidy_half(frame, name, "b"), 1e-7)


def in_wards():
    """Sixteen groups, in portions of 5, 4, 3 and 4. The second portion has no subset, and the third no complete row."""
    ward = pl.int_range(pl.len()) % 16
    frame = people(1600, seed=2).with_columns(ward=ward, region=pl.col("clinic") % 5)
    return frame.with_columns(
        pl.when(~ward.is_between(5, 8)).then(pl.col("x", "w2", "w3", "y_ref", "y1", "y2")),
        pl.when(~ward.is_between(9, 11)).then(pl.col("z", "arm")),
    )


DESIGNS = [
    {},
    {"inference": "bootstrap", "n_boot": 8, "seed": 0},
    {"cluster": "clinic", "weights": "weight"},
    {"cluster": "clinic", "survey_strata": "region"},
]


@pytest.mark.parametrize(("name", "design"), [(name, DESIGNS[j % len(DESIGNS)]) for j, name in enumerate(COMMON)])
def test_groups_may_be_fitted_in_portions(name, design, monkeypatch):
    frame = in_wards()

    def found(data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = pm.fit(data, **CALLS[name], by="ward", **design)
        return [fit.tidy(), fit.glance(), fit.vcov()], [(each.category, str(each.message)[:60]) for each in caught]

    expected, warned = found(frame)
    monkeypatch.setattr(portions, "MOST_CELLS", 0)
    monkeypatch.setattr(portions, "PORTION_CELLS", 1)
    tables, warns = found(frame)
    assert warns == warned and expected[0]["estimate"].is_not_null().any()
    for table, whole in zip(tables, expected, strict=True):
        assert_frame_equal(table, whole, rel_tol=1e-6)
