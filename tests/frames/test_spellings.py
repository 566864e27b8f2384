"""A label has one reading, as a level, a key, a class or a side of a comparison, and stays text in a message."""

from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_mecor as pm
from polars_mecor.errors import filled
from polars_mecor.frames.source import fetch
from tests.helpers import PEOPLE, VALIDATION, ignoring, same

ROW = pl.int_range(pl.len())
CLEAN = PEOPLE.with_columns(
    pl.col("site").replace({"east": "far east", "south": "s\u00fcd"}), team=pl.format("team {}", "clinic")
)
TYPINGS = {
    "trailing": lambda text: text + " ",
    "doubled": lambda text: text.str.replace(" ", "  "),
    "unbreakable": lambda text: "\ufeff" + text.str.replace(" ", "\u00a0"),
    "decomposed": lambda text: text.str.normalize("NFD"),
}
MODEL = "y ~ Validation(s, x)"
USES = {
    "level": lambda data: pm.regcal(data, f"{MODEL} + site"),
    "reference level": lambda data: pm.regcal(data, f"{MODEL} + relevel(site, ref='su\u0308d ')"),
    "group": lambda data: pm.regcal(data, MODEL, by="site"),
    "cluster": lambda data: pm.regcal(data, MODEL, cluster="team"),
    "external": lambda data: pm.regcal(data, "y", pm.External("s", "w", data), by="site"),
    "comparison": lambda data: pm.regcal(data, f"{MODEL} + I(site == 'far east') + I(site %in% c('su\u0308d'))"),
    "class": lambda data: pm.shares(data, pm.Validation("high", "site")),
}


def retyped(typing):
    return CLEAN.with_columns(
        pl.when(ROW % 2 == 1).then(typing(pl.col(name))).otherwise(name).alias(name) for name in ("site", "team")
    )


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("typing", TYPINGS)
def test_stray_spaces_and_unicode_forms_make_no_new_label(use, typing, monkeypatch):
    messy = retyped(TYPINGS[typing])
    with ignoring(pm.AssumptionWarning, pm.FewClustersWarning):
        expected = USES[use](CLEAN)
        assert_frame_equal(USES[use](messy), expected)
        monkeypatch.setattr(fetch, "BUDGET", 100)
        parts = pm.Partitions([CLEAN[:150], messy[150:].cast({"site": pl.Categorical})])
        assert_frame_equal(USES[use](parts), expected)


def test_new_rows_are_read_as_the_fitted_ones_were():
    fit = pm.fit(CLEAN, f"{MODEL} + site", method="standard")
    assert fit.augment(retyped(TYPINGS["trailing"]))["x_calibrated"].equals(fit.augment(CLEAN)["x_calibrated"])


def test_a_pandas_category_is_tidied_and_an_enum_is_not():
    messy = retyped(TYPINGS["trailing"])
    same(USES["level"](messy.to_pandas().astype({"site": "category"})), USES["level"](CLEAN))
    with pytest.warns(pm.SuspectDataWarning, match="'north', 'north '"):
        table = USES["level"](messy.cast({"site": pl.Enum(messy["site"].unique().sort())}))
    assert table.height == 2 + 5


@pytest.mark.parametrize("mark", ["#NULL!", "#DIV/0!", " #value! ", ".a", ".Z"])
def test_the_marks_of_other_programs_are_missing(mark):
    words = pl.when(pl.col("x") > 0).then(pl.lit("yes")).when(pl.col("x") <= 0).then(pl.lit("no"))
    gaps = PEOPLE.with_columns(pl.col("x").cast(pl.String), said=words)
    marked = gaps.with_columns(pl.col("x", "said").fill_null(mark))
    for data in marked, marked.to_pandas().astype({"said": "category"}):
        for call in (
            lambda data: pm.regcal(data, MODEL),
            lambda data: pm.debias(data, "Validation(high, I(said == 'yes')) ~ 1"),
            lambda data: pm.shares(data, pm.Validation("high", "said")),
        ):
            assert_frame_equal(call(data), call(gaps))


@pytest.mark.parametrize("call", [USES["group"], lambda data: pm.shares(data, pm.Validation("high", "ill"), by="site")])
def test_all_missing_keys_are_one_group(call):
    spelt = (ROW % 4).replace_strict({0: "", 1: "NA", 2: "#NULL!", 3: None})
    gaps = PEOPLE.with_columns(pl.col("site").replace("east", None))
    assert_frame_equal(call(gaps.with_columns(pl.col("site").fill_null(spelt))), call(gaps))


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["east", "East", "north", "south"])])
def test_a_comparison_warns_of_another_case(dtype):
    site = pl.col("site")
    frame = PEOPLE.with_columns(pl.when(ROW < 100).then(site.replace("east", "East")).otherwise(site).cast(dtype))
    frame = frame.with_columns(home=pl.lit("east"))
    rows = (frame["site"] == "East").sum()
    for term in "I(site == 'east')", "I('east' != site)", "I(site %in% c('east', 'north'))", "I(site == home)":
        with pytest.warns(pm.SuspectDataWarning, match=f"differs only in case.* in {rows} rows"):
            pm.regcal(frame, f"{MODEL} + {term}")
    for expression in site == "east", site.is_in(["east"]):
        with pytest.warns(pm.SuspectDataWarning, match=f"from 'east' in {rows} rows") as caught:
            pm.regcal(frame, "y", [VALIDATION, expression])
    advised = "pl.col('site').cast(pl.String).str.normalize().str.strip_chars().str.to_lowercase()"
    assert advised in str(caught[0].message)
    mended = site.cast(pl.String).str.normalize().str.strip_chars().str.to_lowercase() == "east"
    same(pm.regcal(frame, "y", [VALIDATION, mended]), pm.regcal(PEOPLE, "y", [VALIDATION, site == "east"]))
    pm.regcal(frame, f"{MODEL} + I(site %in% c('east', 'East')) + I(site == 'north')")


def test_equal_numbers_are_one_class():
    grades = PEOPLE.select(label=pl.col("clinic") % 3, truth=pl.when(ROW % 2 == 0).then(pl.col("clinic") % 4 % 3))
    study = pm.Validation("label", "truth")
    assert_frame_equal(pm.shares(grades.to_pandas().astype("category"), study), pm.shares(grades, study))
    tenths = grades.select(pl.all().replace_strict({0: 0.1, 1: 0.7, 2: 2.3}, default=None))
    for name in grades.columns:
        exact = tenths.with_columns(pl.col(name).cast(pl.String).cast(pl.Decimal(38, 18)))
        assert Decimal("0.1") in exact[name].to_list()
        assert_frame_equal(pm.shares(exact, study), pm.shares(tenths, study))


def test_an_enum_declares_only_its_own_levels():
    frame = PEOPLE.with_columns(pl.col("site").replace("north", "NA"))
    east = pl.when(pl.col("site") == "east").then(pl.lit("yes")).otherwise(pl.lit("no")).cast(pl.Enum(["no", "yes"]))
    with pytest.warns(pm.SuspectDataWarning, match="text such as NA"):
        pm.regcal(frame, "y", [VALIDATION, east])


def test_a_label_stays_text_in_a_warning():
    assert filled("""It can't be '{rows}' or "it's {rows}" in {rows}, can't it""", "{rows}", "2") == (
        """It can't be '{rows}' or "it's {rows}" in 2, can't it"""
    )
    frame = PEOPLE.with_columns(pl.col("site").replace({"east": "{groups}", "north": "{GROUPS}"}))
    with pytest.warns(pm.SuspectDataWarning, match="'{GROUPS}', '{groups}'"):
        fit = pm.fit(frame, f"{MODEL} + site", method="standard")
    assert "'{groups}'" in fit.warnings()["message"][0]


def test_a_factor_with_one_level_in_each_group():
    with pytest.warns(pm.SuspectDataWarning, match="'site' has one level in each group"):
        pm.regcal(PEOPLE, f"{MODEL} + site", by=pl.col("site").str.to_uppercase().alias("place"))


@pytest.mark.parametrize(("level", "blamed"), [("a", True), ("b", False)])
def test_a_reference_level_without_events_is_named(level, blamed):
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=900), rng.choice(list("abc"), 900)
    ill = (rng.random(900) < 0.3) & (group != level)
    frame = pl.DataFrame({"w": x + rng.normal(0, 0.3, 900), "group": group, "ill": ill})
    with pytest.warns(pm.FailedFitWarning, match="Separation") as caught:
        pm.regcal(frame, "ill", [pm.AssumedVariance("w", 0.09), "group"], family="binomial")
    assert ("reference level of 'group', 'a'," in str(caught[0].message)) == blamed
    if blamed:
        study = pm.Validation(pl.col("ill") ^ (ROW % 20 == 0), pl.when(ROW < 400).then("ill").alias("truth"))
        with pytest.raises(pm.MecorError, match="reference level of 'group', 'a',"):
            pm.debias(frame, study, "group", family="binomial")


def test_the_yes_is_never_guessed():
    frame = PEOPLE.with_columns(box=pl.when("ill").then(pl.lit("Checked")).otherwise(pl.lit("Unchecked")))
    with pytest.raises(pm.MecorError, match="== 'Checked' or .* == 'Unchecked'"):
        pm.shares(frame, pm.AssumedAccuracy("box", sensitivity=0.9, specificity=0.9))


def test_an_enum_with_its_gaps_filled():
    frame = PEOPLE.with_columns(pl.col("site").replace("east", None).cast(pl.Enum(["east", "north", "south"])))
    site = pl.col("site").fill_null("east")
    for terms in [site], [site == "north"]:
        same(*(pm.regcal(each, "y", [VALIDATION, *terms]) for each in (frame, PEOPLE)))
