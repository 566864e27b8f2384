"""How the data are read."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source

import polars_mecor as pm
from polars_mecor.frames.read import reader
from polars_mecor.frames.source import fetch, running
from tests.helpers import (
    CALLS,
    COMMON,
    PEOPLE,
    REPLICATES,
    SELECTED,
    VALIDATION,
    data_for,
    fit_standard,
    ignoring,
    people,
    same,
    tidy,
)


@pytest.fixture
def beyond_the_budget(monkeypatch):
    monkeypatch.setattr(fetch, "BUDGET", 500)


def watched(*versions):
    """A LazyFrame that gives the next version of its rows at each scan, and the columns that each asked for."""
    scans = []

    def scan(columns, predicate, n_rows, batch_size):
        frame = versions[min(len(scans), len(versions) - 1)]
        scans.append(columns)
        yield from frame.select(columns).iter_slices(150)

    return register_io_source(scan, schema=versions[0].schema), scans


@pytest.mark.parametrize(
    ("predictors", "options", "passes"),
    [
        ([VALIDATION, "z"], {"inference": "delta"}, 1),
        ([VALIDATION, "z"], {}, 2),
        ([VALIDATION, "z"], {"inference": "bootstrap"}, 2),
        ([REPLICATES, "z"], {"method": "mle"}, 2),
        ([pm.AssumedVariance("w", np.linspace(0, 0.5, 50))], {}, 2),
        ([VALIDATION, "site"], {"by": "half"}, 3),
    ],
)
def test_number_of_passes(predictors, options, passes, beyond_the_budget):
    lazy, scans = watched(PEOPLE)
    fit_standard(lazy, "y", predictors, **options)
    assert len(scans) == passes


HOLDING = ["cox", "cox debias", "cox mle", "cox simex", "logistic simex", "matched", "matched blup"]


@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {}) for name in HOLDING), ("logistic mle", {"inference": "bootstrap", "n_boot": 20, "seed": 0})],
)
@pytest.mark.parametrize("source", ["query", "partitions", "executor"])
def test_a_fit_that_holds_its_rows_runs_the_query_once_at_any_size(name, options, source, beyond_the_budget):
    rows = data_for(name)
    parts, scans = zip(*map(watched, [rows] if source == "query" else [rows[:130], rows[130:]]), strict=True)
    with ThreadPoolExecutor(2) as executor, ignoring(pm.MecorWarning):
        data = parts[0] if source == "query" else pm.Partitions(parts, executor if source == "executor" else None)
        same(tidy(data, name, **options), tidy(rows, name, **options), 1e-7)
    assert [len(each) for each in scans] == [1] * len(parts)


@pytest.mark.parametrize("name", COMMON)
@pytest.mark.parametrize(
    "options", [{"inference": ["sandwich", "delta", "bootstrap"]}, {"by": "half", "cluster": "clinic"}]
)
def test_within_the_budget_the_query_runs_once(name, options):
    lazy, scans = watched(PEOPLE)
    options = {"inference": ["sandwich", "bootstrap"]} if "inference" in options and name in SELECTED else options
    with ignoring(pm.MecorWarning):
        same(tidy(lazy, name, n_boot=5, **options), tidy(PEOPLE, name, n_boot=5, **options))
    assert len(scans) == 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("validation", {"inference": ["zerovar", "fieller"]}),
        ("logistic blup", {"method": "simex", "n_sim": 2}),
        ("cox", {"method": "simex", "n_sim": 2}),
    ],
)
def test_so_it_does_for_the_other_intervals_and_for_simulation(name, options):
    lazy, scans = watched(PEOPLE)
    with ignoring(pm.FragileEstimateWarning):
        tidy(lazy, name, **options)
    assert len(scans) == 1


@pytest.mark.parametrize("name", COMMON)
@pytest.mark.parametrize("partitioned", [False, True])
def test_beyond_the_budget_the_result_is_the_same(name, partitioned, beyond_the_budget):
    data = pm.Partitions(PEOPLE.iter_slices(90)) if partitioned else watched(PEOPLE)[0]
    same(tidy(data, name), tidy(PEOPLE, name), 1e-7)


def test_only_the_columns_used_are_read():
    lazy, scans = watched(PEOPLE)
    pm.regcal(lazy, "y", [VALIDATION, "site"])
    assert {name for columns in scans for name in columns} == {"y", "s", "x", "site"}


row = pl.int_range(pl.len())
CHANGES = {
    "a row fewer": PEOPLE[1:],
    "no rows": PEOPLE.clear(),
    "one value": PEOPLE.with_columns(y=pl.col("y") + 0.01 * (row == 5)),
    "a new gap": PEOPLE.with_columns(pl.when(row != 5).then("z")),
    "paired anew": PEOPLE.with_columns(pl.col("z").reverse()),
    "another subset": PEOPLE.with_columns(pl.col("x").shift(1)),
    "a new stratum": PEOPLE.with_columns(w3=pl.col("w")),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("options", [{}, {"inference": "bootstrap"}, {"outcome": "ill", "family": "binomial"}])
def test_rows_that_differ_between_passes(change, options, beyond_the_budget):
    first = PEOPLE.with_columns(w3=pl.lit(None, pl.Float64)) if change == "a new stratum" else PEOPLE
    second = CHANGES[change].with_columns(ill=pl.col("ill") ^ (row == 5)) if change == "one value" else CHANGES[change]
    with pytest.raises(pm.MecorError, match="changed between two passes"):
        pm.regcal(
            watched(first, second)[0],
            **{"outcome": "y", "predictors": [VALIDATION, "z", pm.Replicates(["v", "v2", "w3"])]} | options,
        )


@pytest.mark.parametrize("second", [PEOPLE[1:], PEOPLE.with_columns(pl.col("site").replace("east", "west"))])
def test_rows_that_differ_from_those_whose_levels_were_learned(second, beyond_the_budget):
    with pytest.raises(pm.MecorError, match="changed between two passes"):
        pm.regcal(watched(PEOPLE, second)[0], "y", [VALIDATION, "site"], inference="delta")


@pytest.mark.parametrize("fault", ["truncated", "overwritten", "vanished"])
@pytest.mark.parametrize("partitioned", [False, True])
def test_a_bad_file_is_an_error(fault, partitioned, tmp_path):
    paths = [tmp_path / f"{j}.parquet" for j in range(4)]
    for path, part in zip(paths, PEOPLE.iter_slices(100), strict=True):
        part.write_parquet(path)
    data = pm.Partitions.from_parquet(tmp_path) if partitioned else pl.scan_parquet(paths)
    whole = paths[2].read_bytes()
    paths[2].unlink()
    if fault != "vanished":
        paths[2].write_bytes(whole[:-50] if fault == "truncated" else whole[:4] + b"\xff" * 3000 + whole[3004:])
    with pytest.raises(pm.MecorError, match="can't be read"):
        pm.regcal(data, "y", VALIDATION)


@pytest.mark.parametrize("name", ["validation", "two blup", "logistic", "cox"])
def test_an_eager_frame_on_several_threads(name, monkeypatch):
    frame = people(12_000).sort("y")
    options = {"inference": ["sandwich", "bootstrap"], "n_boot": 5, "seed": 0}
    expected = pm.fit(frame, **CALLS[name], **options)
    monkeypatch.setattr(reader, "FEWEST_THREAD_ROWS", 1000)
    monkeypatch.setattr(pl, "thread_pool_size", lambda: 3)
    got = pm.fit(frame, **CALLS[name], **options)
    for kind in options["inference"]:
        same(got.tidy(kind), expected.tidy(kind), 1e-8)


def test_polars_settings_are_left_alone_even_during_a_scan(monkeypatch):
    monkeypatch.setattr(fetch, "BUDGET", 100)
    before, seen = pl.Config.state(), []

    def look(batch):
        seen.append(pl.Config.state())
        return batch

    tidy(PEOPLE.lazy().map_batches(look, streamable=True), "validation")
    assert len(seen) > 1 and all(each == before for each in seen)


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_bars(progress, capsys):
    tidy(PEOPLE.lazy(), "validation", inference="bootstrap", progress=progress)
    shown = capsys.readouterr().err
    assert ("Pass 1" in shown and "Bootstrap" in shown) if progress else not shown


ENDLESS = """
import polars as pl, polars_mecor as pm
from polars.io.plugins import register_io_source
frame = pm.datasets.covariate_validation(50_000)
def scan(columns, *_):
    for count in range(10**9):
        if count == 20:
            print("reading", flush=True)
        yield frame.select(columns or frame.columns)
try:
    pm.regcal(register_io_source(scan, schema=frame.schema), "y", pm.Validation("x_star", "x"))
except KeyboardInterrupt:
    print("interrupted", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_an_endless_scan():
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "reading\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "interrupted\n"
        finally:
            process.kill()


@pytest.mark.parametrize(
    "expr",
    [
        pl.col("z") * pl.col("arm"),
        pl.nth(1) + pl.col("arm"),
        pl.sum_horizontal(pl.col("^years|weight$"), "z"),
        pl.col("z") - pl.col("z").mean().over("site"),
        pl.col("z") + PEOPLE["years"],
        pl.col("z").shift().fill_null(0),
        pl.col("z") + pl.int_range(pl.len()) / pl.len(),
    ],
    ids=str,
)
def test_an_expression_means_the_same_in_batches(expr, monkeypatch):
    expected = pm.regcal(PEOPLE.with_columns(made=expr), "y", [VALIDATION, "made"])
    monkeypatch.setattr(running, "BATCH_CELLS", 1)
    monkeypatch.setattr(running, "FEWEST_BATCH_ROWS", 97)
    same(pm.regcal(PEOPLE.lazy(), "y", [VALIDATION, expr.alias("made")]), expected)
