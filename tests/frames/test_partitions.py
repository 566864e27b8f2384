"""Partitions, on a real Dask cluster of worker processes on loopback."""

import math
import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import polars as pl
import pyarrow.parquet
import pytest
from distributed import Client, LocalCluster
from polars.testing import assert_frame_equal

import polars_mecor as pm
from tests.helpers import COMMON, OTHERS, PEOPLE, VALIDATION, ignoring, people, same, tidy

# The first part lacks levels, groups and the reference, and clusters span the parts.
SORTED = PEOPLE.sort(pl.col("x").is_not_null(), "site", "half")
PARTS = [SORTED[:25], SORTED[25:25], SORTED[25:230], SORTED[230:]]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as connected:
        yield connected


@pytest.mark.parametrize("name", COMMON)
def test_equal_to_one_process(client, name):
    same(tidy(pm.Partitions(PARTS, client.get_executor()), name), tidy(SORTED, name))


@pytest.mark.parametrize("name", ["validation", "mle", "logistic"])
@pytest.mark.parametrize("inference", ["sandwich", "bootstrap"])
def test_groups_and_clusters_that_span_parts(client, name, inference):
    options = {
        "by": "half",
        "cluster": "clinic",
        "weights": "weight",
        "inference": inference,
        "n_boot": 30 if inference == "bootstrap" else None,
        "seed": 0,
    }
    same(tidy(pm.Partitions(PARTS, client.get_executor()), name, **options), tidy(SORTED, name, **options))


def test_types_that_differ_between_parts(client):
    parts = [
        PARTS[0].with_columns(pl.col("site").cast(pl.Categorical), pl.col("clinic").cast(pl.Int8), x=None),
        PARTS[2].with_columns(pl.col("site").cast(pl.Enum(["south", "north", "east"])), pl.col("x").cast(pl.String)),
        PARTS[3],
    ]
    options = {"cluster": "clinic"}
    same(
        tidy(pm.Partitions(parts, client.get_executor()), "validation", **options),
        tidy(SORTED, "validation", **options),
    )
    with pytest.raises(pm.MecorError, match="'z' has the types Float64 and String in different partitions"):
        tidy(pm.Partitions([PARTS[0], PARTS[2].with_columns(z=pl.lit("a"))]), "validation")


def test_a_worker_killed_during_the_fit(client, tmp_path):
    flag, driver = str(tmp_path / "killed"), os.getpid()

    def die_once(series):
        if os.getpid() != driver and not os.path.exists(flag):
            os.mkdir(flag)
            os._exit(1)
        return series

    frames = [part.lazy() for part in PARTS]
    frames[2] = frames[2].with_columns(pl.col("z").map_batches(die_once, pl.Float64, is_elementwise=True))
    same(tidy(pm.Partitions(frames, client.get_executor()), "logistic"), tidy(SORTED, "logistic"))
    assert os.path.exists(flag)


def test_a_workers_error_reaches_the_caller(client):
    parts = [PARTS[0], PARTS[2].with_columns(z=float("inf"))]
    with pytest.raises(pm.MecorError, match="'z' has infinite values"):
        tidy(pm.Partitions(parts, client.get_executor()), "validation")


@pytest.mark.parametrize("writer", ["polars", "pyarrow"])
def test_from_parquet(client, writer, tmp_path):
    """Polars keeps the keys in the files too, and pyarrow only in the folders' names."""
    frame = PEOPLE.with_columns(pl.col("site").replace({"east": "7", "north": "far/ north"}))
    if writer == "polars":
        frame.write_parquet(tmp_path, partition_by=["site", "arm"])
    else:
        pyarrow.parquet.write_to_dataset(frame.to_arrow(), tmp_path, ["site", "arm"])
    data = pm.Partitions.from_parquet(tmp_path, lambda part: part.filter(pl.col("z") > -1), client.get_executor())
    assert len(data.frames) == 6
    predictors = [VALIDATION, "site", "arm"]
    same(pm.regcal(data, "y", predictors), pm.regcal(frame.filter(pl.col("z") > -1), "y", predictors))


@pytest.mark.parametrize("parent", ["plain", "arm=7"])
@pytest.mark.parametrize(
    "files",
    [
        ["a.parquet", "_b.parquet", "more/d.parquet"],
        ["_k=1/a.parquet", "_k=2/a.parquet"],
        ["k=1/a.parquet", "k=x%2F/a.parquet", "k=__HIVE_DEFAULT_PARTITION__/a.parquet"],
        ["k=2020-01-01 10%3A00%3A00.000000/j=true/a", "k=2021-01-01 10%3A00%3A00.000000/j=false/a"],
        ["day=2020-01-01/clinic=3/a.parquet", "day=2020-01-02/clinic=/a.parquet"],
    ],
)
def test_from_parquet_reads_what_scan_parquet_does(parent, files, tmp_path):
    folder = tmp_path / parent / "cohort"
    for file, part in zip(files, PEOPLE.iter_slices(100), strict=False):
        part.write_parquet(folder / file, mkdir=True)
    (folder / "_SUCCESS").touch()
    expected, one = pl.scan_parquet(folder).collect(), folder / files[0]
    (folder / ".a.parquet.crc").write_text("checksum")
    assert_frame_equal(pl.concat(pm.Partitions.from_parquet(folder).frames).collect(), expected, check_row_order=False)
    assert_frame_equal(pm.Partitions.from_parquet(one).frames[0].collect(), pl.scan_parquet(one).collect())


@pytest.mark.parametrize("option", ["by", "cluster"])
def test_keys_of_different_types_are_matched_exactly_or_refused(option):
    def fitted(key, first, second):
        frame = PEOPLE.with_columns(key=key)
        parts = pm.Partitions([frame[:200].cast({"key": first}), frame[200:].cast({"key": second})])
        with ignoring(pm.MecorWarning):
            same(*(pm.regcal(data, "y", VALIDATION, **{option: "key"}) for data in (parts, frame)))

    few = pl.col("clinic") % 4
    fitted(few, pl.Int8, pl.Float32)
    fitted(few + 2**60, pl.Int64, pl.UInt64)
    fitted(few / 4, pl.Float32, pl.Float64)
    for case in (
        (few + 2**60, pl.Int64, pl.Float64),
        (few + 2**25, pl.Int32, pl.Float32),
        (few / 10, pl.Float32, pl.Float64),
    ):
        with pytest.raises(pm.MecorError, match="'key' is Float.* rounds its values"):
            fitted(*case)


def test_durations_in_parts():
    frame = PEOPLE.with_columns(time=(pl.col("time") * 100).round().cast(pl.Int64))
    ms, ns = (frame.with_columns(time=pl.duration(days="time", time_unit=unit)) for unit in ("ms", "ns"))
    same(tidy(pm.Partitions([ms[:200], ns[200:]]), "cox"), tidy(frame, "cox"))
    with pytest.raises(pm.MecorError, match="'time' is a Duration in some"):
        tidy(pm.Partitions([ms[:200], frame[200:]]), "cox")


YEARS = pl.col("years")


@pytest.mark.parametrize(
    "expr",
    [
        np.log(YEARS) - np.log(YEARS).mean(),
        np.log(YEARS / YEARS.max()),
        np.log(YEARS).fill_null(strategy="mean"),
        np.sqrt(YEARS).rank().over("half"),
        YEARS.map_batches(lambda years: years - years.mean()),
        YEARS.map_batches(lambda years: years.fill_null(years.mean())),
        YEARS.map_elements(abs, pl.Float64) - YEARS.median(),
        YEARS.map_batches(lambda years: years.clip(upper_bound=years.quantile(0.99))),
    ],
)
def test_a_python_function_hides_no_summary(expr):
    with pytest.raises(pm.MecorError, match="depends on other rows"):
        pm.regcal(pm.Partitions(PARTS), "y", [VALIDATION, expr])
    with pytest.raises(pm.MecorError, match="depends on other rows"):
        pm.regcal(PEOPLE, "y", [pm.External("s", "x", OTHERS), expr])
    with pytest.raises(pm.MecorError, match="depends on other rows"):
        pm.fit(PEOPLE, "y", [VALIDATION, expr], method="standard").augment(OTHERS)


@pytest.mark.parametrize(
    "expr",
    [
        np.log(YEARS),
        YEARS.map_batches(np.log, is_elementwise=True).alias("years"),
        YEARS.map_elements(lambda years: math.log2(years) * math.log(2)),
    ],
)
def test_a_python_function_of_each_row_is_allowed(expr):
    same(pm.regcal(pm.Partitions(PARTS), "y", [VALIDATION, expr]), pm.regcal(SORTED, "y", [VALIDATION, YEARS.log()]))


def test_external_data_in_parts():
    expected = pm.regcal(PEOPLE, "y", [pm.External("s", "x", OTHERS), "site"])
    same(pm.regcal(PEOPLE, "y", [pm.External("s", "x", pm.Partitions(OTHERS.iter_slices(50))), "site"]), expected)


@pytest.mark.parametrize(
    "options", [{}, {"inference": "bootstrap", "n_boot": 5}, {"outcome": "ill", "family": "binomial"}]
)
def test_workers_return_no_rows(options):
    class Measured(ThreadPoolExecutor):
        returned = 0

        def submit(self, *arguments):
            future = super().submit(*arguments)
            self.returned += len(pickle.dumps(future.result()))
            return future

    def returned(n):
        with Measured(1) as executor:
            pm.regcal(
                pm.Partitions(people(n).iter_slices(n // 2), executor),
                **{"outcome": "y", "predictors": [VALIDATION, "site"]} | options,
            )
            return executor.returned

    assert returned(120_000) < 1.3 * returned(30_000)


def test_refusals(tmp_path):
    with pytest.raises(pm.MecorError, match="depends on other rows"):
        pm.regcal(pm.Partitions(PARTS), "y", [VALIDATION, pl.col("z") - pl.col("z").mean()])
    with pytest.raises(pm.MecorError, match="no column 'z' in partition 1"):
        pm.regcal(pm.Partitions([PEOPLE, PEOPLE.drop("z")]), "y", [VALIDATION, "z"])
    with pytest.raises(pm.MecorError, match="one or more"):
        pm.Partitions([])
    with pytest.raises(pm.MecorError, match="get_executor"):
        pm.Partitions(PARTS, executor=object())
    with pytest.raises(pm.MecorError, match="no Parquet files"):
        pm.Partitions.from_parquet(tmp_path)
    with pytest.raises(pm.MecorError, match="Can't list"):
        pm.Partitions.from_parquet(tmp_path / "absent")


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_process_pools():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        same(tidy(pm.Partitions(PARTS, pool), "blup"), tidy(SORTED, "blup"))
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(pm.MecorError, match="spawn"),
    ):
        pm.Partitions(PARTS, pool)
