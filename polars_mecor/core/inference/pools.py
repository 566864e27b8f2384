"""How often a bootstrap draws each unit: a row, a cluster, or a random block of either.

A pool of n units is drawn n times. A survey stratum of n clusters is drawn n − 1 times, and each pick counts
n / (n − 1), which gives the right variance even with two clusters (Rao and Wu 1988).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.sample import Sample

MOST_BLOCKS = 2048
"""Units that are too many to draw one by one are dealt into at most about this many blocks."""
PICKS = 30_000
"""How many random picks are made at a time, so that they stay in the cache."""


@dataclass(frozen=True)
class Pools:
    """One group's units, numbered pool by pool."""

    sizes: Array
    """Each pool's number of units."""
    present: Array | None = None
    """In a survey the pools are those of the whole design, and these are the units that hold the group's rows."""

    def counts(self, seed: int, group: int, sample: int = 0) -> Callable[[int], Array]:
        """Make a function that gives the next so many resamples' counts: shape (resamples, the group's units).

        Each sample and group has its own stream of random numbers, but a survey's groups all get the same resamples of
        its design.
        """
        if self.present is not None:
            group = 0
        if not sample:
            stream = [0, group]
        elif group:
            stream = [1, sample, group]
        else:
            stream = [1, sample]
        return partial(self._draw, np.random.default_rng([seed, *stream]))

    def _draw(self, generator: np.random.Generator, n: int) -> Array:
        """Draw n resamples, and count how often each of them picks each unit."""
        sizes, n_units = self.sizes, self.sizes.sum()
        n_picks = sizes if self.present is None else sizes - 1
        # For each pick of a resample: the size of its pool, and the pool's first unit.
        pool_size = np.repeat(sizes.astype(float), n_picks)
        pool_start = np.repeat(np.cumsum(sizes) - sizes, n_picks)
        counts = np.empty((n, n_units))
        step = max(PICKS // n_units, 1)
        for start in range(0, n, step):
            batch = counts[start : start + step]
            # One uniform number for each pick, in order, so that the draws don't depend on how they are batched.
            picks = (generator.random((len(batch), len(pool_size))) * pool_size).astype(np.intp)
            picks += pool_start
            picks += n_units * np.arange(len(batch))[:, None]
            batch[:] = np.bincount(picks.ravel(), minlength=batch.size).reshape(batch.shape)
        if self.present is None:
            return counts
        return counts[:, self.present] * np.repeat(sizes / n_picks, sizes)[self.present]


class Pooling:
    """Sorts a sample's rows into units and pools."""

    def __init__(self, sample: Sample, seed: int | None) -> None:
        """With a seed, a survey's clusters are dealt into blocks if they are many."""
        survey = sample.survey
        self._clustered = sample.cluster_group is not None
        self.sizes = np.zeros(0, np.intp)
        """In a survey: each pool's number of units in the whole design."""
        self.unit: Array | None = None
        """In a survey: for each of the sample's clusters, its unit in the whole design."""
        if survey is not None:
            self.sizes, self.unit = survey.sizes, survey.cluster
            if seed is not None and survey.sizes.sum() > MOST_BLOCKS:
                self.sizes, block = _blocks(survey.sizes, seed)
                self.unit = block[survey.cluster]

    def of(self, rows: HeldSample) -> tuple[Pools, Array]:
        """Give the pools of all one group's rows, and each row's unit."""
        if self.unit is not None:
            present, unit = np.unique(self.unit[rows.cluster], return_inverse=True)
            return Pools(self.sizes, present), unit
        if self._clustered:
            clusters, unit = np.unique(rows.cluster, return_inverse=True)
            return Pools(np.array([len(clusters)])), unit
        pools = [
            np.concatenate([rows.by_pattern[pattern] for pattern in pool])
            for pool in rows.layout.resampled_pools(rows.patterns)
        ]
        return Pools(np.array([len(pool) for pool in pools if len(pool)])), np.argsort(np.concatenate(pools))


def _blocks(sizes: Array, seed: int) -> tuple[Array, Array]:
    """Deal each survey stratum's clusters evenly into blocks. Give each pool's size, and each cluster's block.

    Blocks of unequal size would bring back the variance between strata. So a stratum's blocks that get one cluster more
    are a pool of their own, and no pool may have just one block. Half the blocks are shared out equally, since a small
    stratum with large weights can hold most of the variance.
    """
    blocks = np.clip((sizes * MOST_BLOCKS // sizes.sum() + MOST_BLOCKS // len(sizes)) // 2, 2, sizes)
    while (lone := (sizes % blocks == 1) | (-sizes % blocks == 1)).any():
        blocks += lone
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    order = np.lexsort([np.random.default_rng([seed, 5]).random(len(stratum)), stratum])
    rank = order - (np.cumsum(sizes) - sizes)[stratum]
    pools = np.column_stack([sizes % blocks, blocks - sizes % blocks]).ravel()
    return pools[pools > 0], (np.cumsum(blocks) - blocks)[stratum] + rank % blocks[stratum]
