"""Labels keep their identity and their order, and text is not misread in silence."""

import datetime as dt
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import polars_mecor as pm
from polars_mecor.frames.source import fetch
from tests.helpers import OTHERS, PEOPLE, VALIDATION, ignoring, same

K = pl.col("clinic") % 3
N = PEOPLE.height
STATUS = pl.col("status")
WORDS = PEOPLE.with_columns(
    status=pl.when(pl.int_range(N) < 30).then(pl.lit("NA")).otherwise(pl.col("ill").cast(pl.String))
)


def terms(data, term):
    return pm.regcal(data, f"y ~ Validation(s, x) + {term}")["term"].to_list()[2:]


@pytest.mark.parametrize(
    "use",
    [
        lambda data: pm.regcal(data, STATUS == "true", VALIDATION, family="binomial"),
        lambda data: pm.regcal(data, "y", [VALIDATION, STATUS.is_in(["true"])]),
        lambda data: pm.regcal(data, "y", [VALIDATION, pl.when(STATUS != "true").then(1).otherwise(0)]),
        lambda data: pm.regcal(data, "y", VALIDATION, by=STATUS > "g"),
        lambda data: pm.regcal(PEOPLE, "y", pm.External("s", pl.col("y") + (STATUS == "true"), data)),
        lambda data: pm.shares(data, pm.Validation("high", STATUS == "true")),
        lambda data: pm.shares(PEOPLE, pm.External("ill", STATUS == "true", data)),
    ],
)
@pytest.mark.parametrize("data", [WORDS, pm.Partitions([WORDS[:20], WORDS[20:].cast({"status": pl.Categorical})])])
def test_an_expression_that_takes_na_for_a_value_is_warned_of(use, data):
    with pytest.warns(pm.MecorWarning) as caught:
        use(data)
    assert sum("'status' is blank, or text such as NA, in 30 rows" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize(
    "expression",
    [
        STATUS.replace(["NA", ""], None) == "true",
        STATUS.replace(["NA", "?"], "unknown"),
        STATUS.str.to_lowercase(),
        STATUS.cast(pl.Categorical),
        STATUS.cast(pl.Enum(["NA", "true", "false"])) == "true",
        STATUS.cast(pl.Enum(["NA", "true", "false"])),
        STATUS.cast(pl.Enum(["NA", "true"]), strict=False).fill_null("true") == "true",
        STATUS == "NA",
        pl.col("site") == "east",
    ],
)
def test_an_expression_that_handles_na_is_not(expression):
    with ignoring(pm.DroppedRowsWarning):
        assert (
            "SuspectDataWarning"
            not in pm.fit(WORDS, "y", [VALIDATION, expression], method="standard").warnings()["category"]
        )


@pytest.mark.parametrize("method", ["debias", "standard"])
def test_a_few_digits_as_text_are_one_slope_and_may_be_grades(method):
    numbers = PEOPLE.with_columns(pl.col("w", "x").round().clip(-1, 1).cast(pl.Int8))
    study = pm.Validation("w", "x")
    with ignoring(pm.AssumptionWarning):
        expected = pm.fit(numbers, "y", study, method=method).tidy()
        with pytest.warns(pm.SuspectDataWarning, match="-1, 0, 1, which may be grades"):
            same(pm.fit(numbers.cast({"w": pl.String, "x": pl.String}), "y", study, method=method).tidy(), expected)
        for sound in (numbers.cast({"x": pl.String}), PEOPLE.cast({"w": pl.String, "x": pl.String})):
            assert "SuspectDataWarning" not in pm.fit(sound, "y", study, method=method).warnings()["category"]


@pytest.mark.parametrize("dtype", [pl.Float16, pl.Float32])
def test_a_narrow_float_is_named_as_it_was_written(dtype):
    frame = PEOPLE.with_columns(dose=(K / 10).cast(dtype))
    assert terms(frame, "C(dose, Treatment(0.1))") == terms(frame, "relevel(dose, '0.1')") == ["dose[0.0]", "dose[0.2]"]


def test_float32_levels_match_those_of_wider_external_data():
    def fitted(dtype):
        frame, other = PEOPLE.with_columns(dose=(K / 10).cast(dtype)), OTHERS.with_columns(dose=(K / 10).round(1))
        return pm.regcal(frame, "y ~ External(s, x, other) + C(dose)", context={"other": other})

    same(fitted(pl.Float32), fitted(pl.Float64))


def test_the_hour_that_repeats():
    start = dt.datetime(2023, 10, 29, 0, 15, tzinfo=dt.UTC)
    frame = PEOPLE.with_columns(k=K, at=(start + pl.duration(minutes=30 * K)).dt.convert_time_zone("Europe/Berlin"))
    assert terms(frame, "C(at)") == ["at[2023-10-29 02:45:00+02:00]", "at[2023-10-29 02:15:00+01:00]"]
    study = pm.External("high", pl.col("x") > 0, frame.drop_nulls("x"))
    same(*(pm.shares(frame, study, by=key) for key in ("at", "k")))
    with pytest.raises(pm.MecorError, match="finer than a microsecond"):
        terms(PEOPLE.with_columns(at=K.cast(pl.Datetime("ns"))), "C(at)")


@pytest.mark.parametrize("levels", [["low", "mid", "high"], [3, 1, 2]])
def test_an_ordered_dictionary_keeps_its_order(levels, tmp_path):
    codes = PEOPLE.select(K.cast(pl.Int8)).to_series().to_arrow()
    table = PEOPLE.to_arrow().append_column("dose", pa.DictionaryArray.from_arrays(codes, levels, ordered=True))
    sources = [table, table.combine_chunks().to_batches()[0], ds.dataset(table)]
    sources.append(table.select(["y", "s", "x", "dose"]).to_pandas(types_mapper=pd.ArrowDtype))
    if isinstance(levels[0], str):  # Parquet keeps only a dictionary of text.
        pq.write_table(table, tmp_path / "a.parquet", row_group_size=50)
        sources.append(ds.dataset(tmp_path))
    for source in sources:
        assert terms(source, "dose") == [f"dose[{level}]" for level in levels[1:]]


ONES = pa.array([1] * N)
ODD = {
    "offset": pa.array([1] * N, pa.timestamp("s", "+05:30")),
    "interval": pa.array([(1, 2, 3)] * N, pa.month_day_nano_interval()),
    "nested interval": pa.array([[(1, 2, 3)]] * N, pa.list_(pa.month_day_nano_interval())),
    "runs": pc.run_end_encode(ONES),
    "wide decimal": pa.array([1] * N, pa.decimal256(50, 2)),
    "list view": pa.array([[1]] * N, pa.list_view(pa.int8())),
    "union": pa.UnionArray.from_sparse(pa.array([0] * N, pa.int8()), [ONES]),
    "twin fields": pa.StructArray.from_arrays([ONES, ONES], ["a", "a"]),
    "json": pa.array(["1"] * N, pa.json_()) if hasattr(pa, "json_") else ONES,
}


@pytest.mark.parametrize("wrap", [lambda table: table, ds.dataset], ids=["table", "dataset"])
def test_an_unused_arrow_column_may_hold_anything(wrap):
    table = PEOPLE.to_arrow()
    for name, column in ODD.items():
        table = table.append_column(name, column)
    fit = pm.fit(wrap(table), "y", [VALIDATION, "site"], method="standard")
    same(fit.tidy(), pm.regcal(PEOPLE, "y", [VALIDATION, "site"]))
    with pytest.raises(pm.MecorError, match="'interval' has type .*month_day_nano_interval"):
        pm.regcal(wrap(table), "y", [VALIDATION, "interval"])
    with pytest.warns(pm.SuspectDataWarning, match="'interval'.* null in the result"):
        augmented = fit.augment(wrap(table)).lazy()
    for step in (lambda rows: rows.head(7), lambda rows: rows.filter(pl.col("z") > 0), lambda rows: rows):
        got, expected = (step(each).select("x_calibrated") for each in (augmented, fit.augment(PEOPLE.lazy())))
        assert got.collect().equals(expected.collect())


def test_an_arrow_table_may_repeat_an_unused_name():
    table = PEOPLE.to_arrow().append_column("z", ONES)
    assert terms(table, "arm") == ["arm"]
    with pytest.raises(pm.MecorError, match="more than one column named 'z'"):
        terms(table, "z")


@pytest.mark.parametrize(
    "expression",
    [
        pl.col("clinic").replace([7, 9], [1, 2]),
        pl.col("clinic").replace(pl.Series([7, 9]), 0).sqrt(),
        pl.col("clinic").is_in(pl.Series([1, 2, 3]).implode()),
        pl.col("clinic").is_in(pl.concat_list("arm", "visits", 5)),
    ],
)
def test_replace_and_is_in_work_row_by_row(expression):
    fit = pm.fit(pm.Partitions([PEOPLE[:150], PEOPLE[150:]]), "y", [VALIDATION, expression], method="standard")
    same(fit.tidy(), pm.regcal(PEOPLE, "y", [VALIDATION, expression]))
    assert fit.augment(PEOPLE[:5]).equals(fit.augment(PEOPLE)[:5])


@pytest.mark.parametrize(
    "expression",
    [
        pl.col("clinic").is_in(pl.col("visits").implode()),
        pl.col("clinic").replace([7, 9], pl.col("clinic").max()),
        pl.col("clinic").replace([7, 9], None).fill_null(strategy="forward"),
        pl.col("z").shift(),
        pl.col("z").reverse(),
        pl.col("z").sort(),
        pl.col("z") * pl.len(),
        pl.col("z") + pl.int_range(pl.len()),
        pl.col("z").is_duplicated(),
    ],
)
def test_what_depends_on_other_rows_is_still_refused(expression):
    with pytest.raises(pm.MecorError, match="depends on other rows"):
        pm.regcal(pm.Partitions([PEOPLE[:150], PEOPLE[150:]]), "y", [VALIDATION, expression])


@pytest.mark.parametrize("threads", [False, True])
def test_survey_strata_need_no_fixed_order(threads, monkeypatch):
    def shuffled(frame):
        return frame.lazy().map_batches(lambda rows: rows.sample(fraction=1, shuffle=True), streamable=False)

    monkeypatch.setattr(fetch, "BUDGET", 100)
    call = {"outcome": "ill", "predictors": [VALIDATION, "z"], "family": "binomial", "survey_strata": "site"}
    with ThreadPoolExecutor(1) as pool:
        parts = pm.Partitions([shuffled(PEOPLE[:150]), shuffled(PEOPLE[150:])], pool if threads else None)
        same(pm.regcal(parts, **call, by="half"), pm.regcal(PEOPLE, **call, by="half"), 1e-6)
