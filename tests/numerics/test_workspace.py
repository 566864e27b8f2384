"""Memory that is used again never belongs to two arrays at once."""

import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from threading import Barrier

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor.frames.read import reader
from polars_mecor.numerics import workspace
from polars_mecor.numerics.workspace import Workspace, reusing_memory, scratch
from tests.helpers import CALLS, PEOPLE, data_for, ignoring, one_call_each, same, tidy

SIZE = workspace.FEWEST_LENT_NUMBERS


def test_memory_is_used_again_only_when_its_last_view_is_gone():
    with reusing_memory():
        first = scratch(2, SIZE)
        address, view = first.ctypes.data, np.broadcast_to(first.T[5:].T[1], (3, SIZE - 5))
        del first
        second = scratch(2, SIZE)
        assert not np.shares_memory(second, view)
        del view
        assert scratch(2, SIZE).ctypes.data == address


def test_arrays_that_come_and_go_never_overlap_even_when_the_block_is_full():
    random, kept = np.random.default_rng(0), {}
    with reusing_memory(Workspace(10 * SIZE)):
        for _ in range(300):
            kept[random.integers(6)] = scratch(random.integers(SIZE, 4 * SIZE))
            assert not any(np.shares_memory(a, b) for a, b in combinations(kept.values(), 2))


def test_an_array_outlives_its_pass_and_can_be_pickled():
    with reusing_memory():
        kept = scratch(SIZE)
        kept[:] = 1
    with reusing_memory():
        scratch(SIZE)[:] = 2
    assert (pickle.loads(pickle.dumps(kept)) == 1).all()


def test_each_thread_has_its_own_memory():
    together = Barrier(2, timeout=60)

    def address(_):
        with reusing_memory():
            together.wait()
            found = scratch(SIZE).ctypes.data
            together.wait()
            return found

    with reusing_memory(), ThreadPoolExecutor(2) as threads:
        assert len(set(threads.map(address, range(2)))) == 2


@pytest.fixture
def lend_always(monkeypatch):
    """Gives what makes even the smallest array come from a block, and arrive full of NaN."""
    lend, sizes = Workspace.lend, []

    def spoiled(self, size):
        part = lend(self, size)
        part[:] = np.nan
        sizes.append(size)
        return part

    def start():
        monkeypatch.setattr(workspace, "FEWEST_LENT_NUMBERS", 1)
        monkeypatch.setattr(Workspace, "lend", spoiled)
        monkeypatch.setattr(reader, "FEWEST_THREAD_ROWS", 50)
        monkeypatch.setattr(pl, "thread_pool_size", lambda: 3)

    yield start
    assert sizes


@pytest.mark.parametrize("name", one_call_each())
def test_no_result_depends_on_what_the_memory_held(name, lend_always):
    expected = tidy(data_for(name), name)
    lend_always()
    same(tidy(data_for(name), name), expected, 1e-7)


@pytest.mark.parametrize("name", ["validation", "logistic", "debias", "logistic mle"])
def test_on_an_executors_threads(name, lend_always):
    expected = tidy(PEOPLE, name, cluster="clinic")
    lend_always()
    with ThreadPoolExecutor(3) as executor:
        same(tidy(pm.Partitions(list(PEOPLE.iter_slices(70)), executor), name, cluster="clinic"), expected, 1e-7)


@pytest.mark.parametrize("name", ["validation", "logistic", "cox", "debias", "cox mle"])
def test_a_fit_keeps_no_block(name, lend_always, monkeypatch):
    lend_always()
    lend, blocks = Workspace.lend, []

    def noted(self, size):
        part = lend(self, size)
        blocks.append(weakref.ref(self._block))
        return part

    monkeypatch.setattr(Workspace, "lend", noted)
    with ignoring(pm.MecorWarning):
        fit = pm.fit(PEOPLE, **CALLS[name])
    assert fit.tidy().height and all(block() is None for block in blocks)
