"""Draw how often each resample of a bootstrap takes each *unit*: a row, a cluster, or a random block of either.

A *pool* is a set of units that is resampled by itself, as the validated rows are, or a survey stratum's clusters. A
pool of n units is drawn n times. A survey stratum of n clusters is drawn n − 1 times, and each pick counts n / (n − 1),
which gives the right variance even with two clusters (Rao and Wu 1988).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_mecor.numerics.arrays import CACHED_ROWS, Array, pieces
from polars_mecor.rows.fingerprints import scrambled
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.sample import Sample

MOST_BLOCKS = 2048
"""Units that are too many to draw one by one are dealt into at most about this many blocks."""
HASH_BITS = 31
"""A hash has so few bits that its product with a number of units can't overflow."""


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
        for part in pieces(n, CACHED_ROWS // n_units):
            batch = counts[part]
            # One uniform number for each pick, in order, so that the draws don't depend on how they are batched.
            picks = (generator.random((len(batch), len(pool_size))) * pool_size).astype(np.intp)
            picks += pool_start
            picks += n_units * np.arange(len(batch))[:, None]
            batch[:] = np.bincount(picks.ravel(), minlength=batch.size).reshape(batch.shape)
        if self.present is None:
            return counts
        return counts[:, self.present] * np.repeat(sizes / n_picks, sizes)[self.present]


@dataclass(frozen=True)
class ClusterUnits:
    """The units in which a sample's clusters are resampled: each by itself or, if they are many, in random blocks."""

    of_cluster: Array
    """Each cluster's unit, numbered from 0 within its group."""
    sizes: Array
    """Each group's number of units."""
    design: Array | None = None
    """In a survey, the number of units in each pool of the whole design."""
    present: Sequence[Array] = ()
    """In a survey, for each group, the whole design's units that hold its rows."""

    @classmethod
    def of(cls, sample: Sample, seed: int | None, most: float = MOST_BLOCKS) -> "ClusterUnits":
        """Deal each group's clusters into at `most` so many units.

        A survey is dealt as a whole, so that all its groups get the same resamples. Without a seed it is left undealt.
        """
        group, survey = sample.cluster_group, sample.survey
        assert group is not None
        if survey is None:
            counts = sample.n_clusters[0]
            sizes = np.clip(counts, 1, most).astype(np.intp)
            rank = np.maximum(np.cumsum(sample.occupied) - 1 - (np.cumsum(counts) - counts)[group], 0)
            if (counts > sizes).any():
                rank = np.where((counts > sizes)[group], dealt(hashes(seed or 0, rank), sizes[group]), rank)
            return cls(rank, sizes)
        design, unit = survey.sizes, survey.cluster
        if seed is not None and design.sum() > MOST_BLOCKS:
            design, block = _blocks(design, seed)
            unit = block[unit]
        n_units = unit.max() + 1
        keys = group * n_units + unit
        present = np.unique(keys[sample.occupied])
        starts = np.searchsorted(present, np.arange(sample.totals.batch) * n_units)
        sizes = np.maximum(np.diff(starts, append=len(present)), 1)
        of_cluster = np.minimum(np.searchsorted(present, keys) - starts[group], sizes[group] - 1)
        return cls(of_cluster, sizes, design, np.split(present % n_units, starts[1:]))

    def pools(self, group: int) -> Pools:
        """Give one group's pools."""
        return Pools(self.sizes[[group]]) if self.design is None else Pools(self.design, self.present[group])


def pools_of_rows(rows: HeldSample) -> tuple[Pools, Array]:
    """Give the pools of one group's independent rows, and each row's unit."""
    pools = [
        np.concatenate([rows.by_pattern[pattern] for pattern in pool])
        for pool in rows.layout.resampled_pools(rows.patterns)
    ]
    return Pools(np.array([len(pool) for pool in pools if len(pool)])), np.argsort(np.concatenate(pools))


def hashes(seed: int, values: Array) -> Array:
    """Give each value a random number of `HASH_BITS` bits, which depends only on it and the seed."""
    key = np.random.SeedSequence([seed, 2]).generate_state(1, np.uint64)
    return (scrambled(values, key) >> np.uint64(64 - HASH_BITS)).view(np.int64)


def dealt(hashed: Array, n_units: Array) -> Array:
    """Turn hashes into even picks among so many units."""
    return hashed * n_units >> HASH_BITS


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
