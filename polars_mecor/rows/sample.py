"""A sample, which is the main data or one external table, and the passes over its rows.

A `Source` gives the rows in chunks, from memory or by running a query again. `Sample` makes a first pass for their
totals, and then runs any further work on their tiles. `Derived` is a source that computes columns as the chunks go by.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain, repeat
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from polars_mecor.errors import ReadError
from polars_mecor.numerics.arrays import CACHED_NUMBERS, Array
from polars_mecor.numerics.linalg import apply, diagonal, dot
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.fingerprints import Lowest, fingerprints, scrambled
from polars_mecor.rows.model import Layout, Pattern, SurveyDesign
from polars_mecor.rows.tiles import Tile, blank, tiles, tiling
from polars_mecor.rows.totals import Totals

T = TypeVar("T")
Assign: TypeAlias = Callable[[Chunk], tuple[Chunk, Array]]
"""Gives a chunk, perhaps with other clusters, and for each row the number of the total that it is to be added to."""
Note: TypeAlias = Callable[[Tile, dict[Any, Array]], None]
"""A function that adds something from one tile to a dict of running sums, which it changes in place."""
Scan: TypeAlias = Callable[[Callable[[Iterable[Tile]], Any]], Any]
"""Runs some work on the tiles of some rows."""

MOST_KEPT_NUMBERS = 20_000_000
"""A subset that is no larger than this may be kept in memory."""
CHANGED = (
    "The data changed between two passes over them, so there is no answer. A file may have been rewritten or removed, "
    "or the query is random, as sample() and shuffle() are without a seed. Make the query repeatable, or collect() it."
)


class Source(Protocol):
    """Rows that can be read again and again, perhaps in parts on other machines."""

    @property
    def held(self) -> bool:
        """Say whether the rows are held in memory, and so can't change between passes."""

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        """Run `work`, which must be picklable, on each part's chunks, and merge the results in order."""


def add(first: Any, second: Any) -> Any:
    """Merge the results of two parts: numbers and sums add, lists join, and dicts and tuples merge by member."""
    if isinstance(first, dict):
        return first | {key: add(first[key], value) if key in first else value for key, value in second.items()}
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    return first + second


@dataclass
class _GroupRange:
    """A source with only the rows of some consecutive groups. Its groups and clusters are numbered from 0."""

    source: Source
    groups: range
    first_cluster: int

    @property
    def held(self) -> bool:
        return self.source.held

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        return self.source.reduce(partial(_on_groups, work, self.groups, self.first_cluster), merge)


def _on_groups(work: Callable[[Iterable[Chunk]], T], groups: range, first_cluster: int, chunks: Iterable[Chunk]) -> T:
    """Run `work` on the rows of some groups, with their groups and clusters numbered from 0."""

    def restricted(chunk: Chunk) -> Chunk:
        assert chunk.group is not None
        rows = np.flatnonzero((chunk.group >= groups.start) & (chunk.group < groups.stop))
        cluster = None if chunk.cluster is None else chunk.cluster[rows] - first_cluster
        return replace(chunk.take(rows), group=chunk.group[rows] - groups.start, cluster=cluster)

    return work(filter(len, map(restricted, chunks)))


def note_all(note: Note, stream: Iterable[Tile]) -> dict[Any, Array]:
    """Call the function `note` on every tile, and give the sums that it built up."""
    sums: dict[int, Array] = {}
    for tile in stream:
        note(tile, sums)
    return sums


class Sample:
    """A source with its totals, which the first pass finds. Every later pass is checked against them."""

    def __init__(
        self,
        source: Source,
        layout: Layout,
        *,
        n_groups: int = 1,
        cluster_group: Array | None = None,
        survey: SurveyDesign | None = None,
        resampled: bool = False,
        origin: Array | None = None,
        threads: int = 1,
    ) -> None:
        """Make the first pass.

        `cluster_group` gives the group of each cluster, and is sorted. `resampled` says that a bootstrap will follow,
        which needs to know how many rows are equal. The `origin` is by default chosen from the rows. So many
        `threads` may work on a subset that is kept.
        """
        self.source, self.cluster_group, self.survey, self._threads = source, cluster_group, survey, threads
        self._waiting: list[tuple[Note, dict[Any, Any], Collection[Pattern] | None]] = []
        """The functions that the next pass is also to call on each tile, each with its sums and its patterns."""
        self._kept: dict[Any, Any] = {}
        """The tiles that are kept, in a list for each pattern."""
        n_clusters = 0 if cluster_group is None else len(cluster_group)
        first_pass = partial(_first_pass, layout, n_groups, n_clusters, resampled, origin)
        totals, self._occupied, self.lowest = source.reduce(first_pass, add)
        self.totals = Totals(layout, np.nan_to_num(totals.origin), dict(sorted(totals.sums.items())))
        self.first_group = 0
        """The number of its first group in the sample that it was taken from."""

    def take(self, start: int, stop: int) -> "Sample":
        """Give a run of its groups, numbered from 0. They keep every pattern, even those in which they have no row."""
        part = copy(self)
        part._waiting, part._kept = [], {}
        for cached in ("n_clusters", "_probe"):
            vars(part).pop(cached, None)
        clusters = slice(0, 0)
        if self.cluster_group is not None:
            clusters = slice(*np.searchsorted(self.cluster_group, [start, stop]))
            part.cluster_group = self.cluster_group[clusters] - start
            part._occupied = self._occupied[:, clusters]
        if (survey := self.survey) is not None:
            part.survey = replace(survey, stratum=survey.stratum[clusters], cluster=survey.cluster[clusters])
        part.source = _GroupRange(self.source, range(start, stop), clusters.start)
        part.totals = self.totals.take(slice(start, stop))
        part.first_group = self.first_group + start
        return part

    @property
    def occupied(self) -> Array:
        """Mark the clusters that hold a complete row."""
        return self._occupied[0]

    @cached_property
    def n_clusters(self) -> Array:
        """Count each group's clusters: those with any row, then those with a row of each of the layout's subsets."""
        assert self.cluster_group is not None
        return np.array(
            [np.bincount(self.cluster_group[marked], minlength=self.totals.batch) for marked in self._occupied]
        )

    @cached_property
    def _probe(self) -> Array:
        """Give a variable that mixes the stored entries, with shape (groups, entries), to serve as a checksum.

        Its sum of squares moves if any value changes between passes, or if columns are paired anew. Products of
        entries would add nothing to that, and one that is 0 in every row holds only the rounding of merged parts.
        """
        total, layout = self.totals.pooled(), self.totals.layout
        root_mean_square = np.sqrt(diagonal(total.products) / np.maximum(total.weight, 1e-300)[:, None])
        factors = np.sqrt(np.arange(2, len(layout.entries) + 2))
        factors[list(layout.products.values())] = 0
        return factors / np.where(root_mean_square > 0, root_mean_square, 1)

    def _rounding(self, rows: int) -> float:
        """Give the share by which the probe's squares may move when a parallel sum upstream, in Float32, rounds anew.

        Each value moves by a share of its distance from zero, and such moves average out. Other rows would move the
        squares by about 1 / √rows, which is always a hundred times more than is allowed for those.
        """
        distance = (abs(self.totals.origin) * self._probe).sum(axis=-1).max()
        return 1e-6 + min(1e-5 * (1 + distance), 0.01) / max(rows, 1) ** 0.5

    def beside_next_scan(self, note: Note, patterns: Collection[Pattern] | None = None) -> dict[int, Array]:
        """Have the next pass also call `note` on each tile, or at least those of some `patterns`. That saves a pass.

        The result is the dict in which it will build up its sums. That stays empty until the pass is made.
        """
        self._waiting.append((note, {}, patterns))
        return self._waiting[-1][1]

    def take_waiting_notes(self) -> None:
        """Make a pass now for any functions that `beside_next_scan` has queued."""
        if self._waiting:
            self.scan(partial(note_all, lambda tile, sums: None), patterns=())

    def keeps(self, patterns: Collection[Pattern]) -> bool:
        """Say whether some patterns make a subset that is small enough to `keep`."""
        n_numbers = self.totals.pooled(patterns).rows.sum() * len(self.totals.layout.entries)
        return bool(len(patterns) < len(self.totals.sums) and n_numbers <= MOST_KEPT_NUMBERS)

    def keep(self, patterns: Collection[Pattern]) -> None:
        """Have the next pass keep the tiles of a subset of modest size, so that work on it alone needs no more."""
        occupied = {pattern for pattern in patterns if self.totals.sums[pattern].rows.any()}
        if occupied - self._kept.keys() and self.keeps(patterns):
            self._kept = self.beside_next_scan(partial(_keep, occupied), occupied)

    def scan(
        self,
        work: Callable[[Iterable[Tile]], T],
        assign: Assign | None = None,
        patterns: Collection[Pattern] | None = None,
    ) -> T:
        """Run `work` on the tiles of each part of the source, and add the results.

        Rows are tiled by group, or by the numbers that `assign` gives them. If the work needs only some `patterns`,
        and they were kept, the source isn't read.
        """
        totals, waiting, self._waiting = self.totals, self._waiting, []
        empty = [pattern for pattern, sums in totals.sums.items() if not sums.rows.any()]
        blanks = [blank(pattern, len(totals.layout.entries)) for pattern in empty]
        task = partial(_with_notes, work, blanks, [note for note, _, _ in waiting])
        wanted = [patterns, *(each for _, _, each in waiting)]
        needed = {pattern for each in wanted for pattern in (totals.sums if each is None else each)} - set(empty)
        if patterns is not None and needed <= self._kept.keys():
            kept = [tile for pattern in sorted(needed) for tile in self._kept[pattern]]
            # Each thread has sums of its own for every group, and must have rows enough to be worth them.
            worth = sum(tile.z.size for tile in kept) // (CACHED_NUMBERS + totals.pooled().products.size)
            n = max(min(worth, self._threads), 1)
            with ThreadPoolExecutor(n) as pool:
                result, noted = reduce(add, (pool.map if n > 1 else map)(task, [kept[j::n] for j in range(n)]))
        else:
            probe = None if self.source.held else self._probe
            on_chunks = partial(_on_tiles, task, totals.layout, totals.origin, assign, probe)
            (result, noted), seen = self.source.reduce(on_chunks, add)
            if probe is not None:
                self._check_unchanged(seen)
        for (_, sums, _), found in zip(waiting, noted, strict=True):
            sums.update(found)
        return result

    def _check_unchanged(self, seen: dict[Pattern, tuple[int, float]]) -> None:
        """Raise an error unless a pass has `seen` the first one's rows, and squares of the probe, in each pattern."""
        for pattern in seen.keys() | self.totals.sums.keys():
            sums = self.totals.pooled([pattern] if pattern in self.totals.sums else [])
            rows, squares = seen.get(pattern, (0, 0.0))
            expected = dot(self._probe, apply(sums.products, self._probe)).sum()
            tolerance = self._rounding(rows) * (expected + sums.weight.sum())
            if rows != sums.rows.sum() or not abs(squares - expected) <= tolerance:
                raise ReadError(CHANGED)


def _first_pass(
    layout: Layout, n_groups: int, n_clusters: int, resampled: bool, origin: Array | None, chunks: Iterable[Chunk]
) -> tuple[Totals, Array, Lowest]:
    """Total one part's rows, and mark the clusters that they occupy, in all and in each subset.

    For a bootstrap of rows, also keep their lowest hashes.
    """
    occupied = np.zeros((1 + len(layout.subsets), n_clusters), bool)
    lowest = Lowest()

    def noted(chunk: Chunk) -> Chunk:
        nonlocal lowest
        if resampled and chunk.cluster is None:
            lowest += Lowest(scrambled(fingerprints(chunk, layout)))
        if chunk.cluster is not None:
            occupied[0, chunk.cluster] = True
            for in_subset, (slot, least) in zip(occupied[1:], layout.subsets, strict=True):
                in_subset[chunk.cluster[chunk.counts[slot] >= least]] = True
        return chunk

    with tiling():
        return Totals.of(layout, n_groups, map(noted, chunks), origin), occupied, lowest


def _on_tiles(
    work: Callable[[Iterable[Tile]], T],
    layout: Layout,
    origin: Array,
    assign: Assign | None,
    probe: Array | None,
    chunks: Iterable[Chunk],
) -> tuple[T, dict[Pattern, tuple[int, float]]]:
    """Run `work` on one part's tiles. Beside its result, give each pattern's rows and sum of squares of the `probe`."""
    seen: dict[Pattern, tuple[int, float]] = {}

    def stream() -> Iterator[Tile]:
        for chunk, unit in map(assign, chunks) if assign else zip(chunks, repeat(None)):
            for tile in tiles(chunk, layout, origin, unit):
                if probe is not None:
                    mix = tile.value(probe)
                    total = np.vecdot(mix, mix if tile.weight is None else mix * tile.weight).sum()
                    seen[tile.pattern] = add(seen.get(tile.pattern, (0, 0.0)), (tile.size.sum(), total))
                yield tile

    return work(stream()), seen


def _with_notes(
    work: Callable[[Iterable[Tile]], T], blanks: list[Tile], notes: list[Note], stream: Iterable[Tile]
) -> tuple[T, tuple[dict[int, Array], ...]]:
    """Run `work` on some tiles, and on `blanks` for the empty patterns. Also give the sums that the `notes` built."""
    noted: tuple[dict[int, Array], ...] = tuple({} for _ in notes)

    def with_notes(tile: Tile) -> Tile:
        for note, sums in zip(notes, noted, strict=True):
            note(tile, sums)
        return tile

    with tiling():
        return work(chain(blanks, map(with_notes, stream))), noted


def _keep(patterns: Collection[Pattern], tile: Tile, kept: dict[Any, Any]) -> None:
    """If a tile is of one of these patterns, keep a copy that holds on to nothing of its chunk."""
    if tile.pattern in patterns:
        weight = None if tile.weight is None else tile.weight.copy()
        cluster = None if tile.cluster is None else tile.pick(tile.cluster).flatten()
        own = replace(tile, z=tile.z.copy("K"), places=slice(tile.z[:, 0].size), weight=weight, cluster=cluster)
        kept.setdefault(tile.pattern, []).append(own)


class Checked:
    """A source whose passes must all see the same values, for when one comes before a `Sample` has any totals."""

    def __init__(self, source: Source) -> None:
        self._source, self.held = source, source.held
        self._first: Array | None = None

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        if self.held:
            return self._source.reduce(work, merge)
        result, sums = self._source.reduce(partial(_with_sums, work), lambda a, b: (merge(a[0], b[0]), a[1] + b[1]))
        self._first = sums if self._first is None else self._first
        # A parallel sum upstream, in Float32, may round anew in each pass.
        if (abs(sums - self._first) > 1e-5 * self._first[-1:]).any():
            raise ReadError(CHANGED)
        return result


def _with_sums(work: Callable[[Iterable[Chunk]], T], chunks: Iterable[Chunk]) -> tuple[T, Array]:
    """Run `work`, and give beside its result each column's Σ x and Σ |x|, with shape (2, columns)."""
    sums = np.zeros((2, 1))

    def summed(chunk: Chunk) -> Chunk:
        nonlocal sums
        sums = sums + np.array([(np.nansum(column), np.nansum(abs(column))) for column in chunk.columns], float).T
        return chunk

    return work(map(summed, chunks)), sums


class Derived:
    """A source with a function applied to each chunk. The function is sent to wherever the rows are."""

    def __init__(self, source: Source, function: Callable[[Chunk], Chunk], *, keep: bool) -> None:
        """With `keep`, the results for rows that are held in memory are held too, and so are worked out only once."""
        self._source, self._function, self.held = source, function, source.held
        self._kept: dict[int, tuple[Chunk, Chunk]] | None = {} if keep and source.held else None

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        function = self._function if self._kept is None else self._remembered
        return self._source.reduce(partial(_run, work, function), merge)

    def _remembered(self, chunk: Chunk) -> Chunk:
        """Apply the function, unless this very chunk has been seen. It is kept too, so that its id stays its own."""
        assert self._kept is not None
        if id(chunk) not in self._kept:
            self._kept[id(chunk)] = chunk, self._function(chunk)
        derived = self._kept[id(chunk)][1]
        derived.start = chunk.start
        return derived


def _run(work: Callable[[Iterable[Chunk]], T], function: Callable[[Chunk], Chunk], chunks: Iterable[Chunk]) -> T:
    return work(map(function, chunks))
