"""Foretell the sums of estimating equations over many rows, from a preview of them and from the latest pass.

    U(θ, α) ≈ Ũ(θ, α) + [U − Ũ]₀ − [J − J̃]₀ (θ − θ₀) + [A − Ã]₀ (α − α₀)

U and J are as in `equations.py`, and A = ∂U/∂α. A tilde marks the preview's sums, and a 0 those of the latest pass. So
Newton's method needs only the preview, and a pass that was made next to the root confirms it. That pass may be one
that the outcome's fit was making anyway.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from polars_mecor.fitting.equations import Equations, Rows
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, dot
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.sample import Sample, note_all
from polars_mecor.rows.tiles import Tile, blank, tiles, tiling

RowsOf: TypeAlias = Callable[[Tile], Rows]
NEAR = 5e-4
"""A pass confirms a root if it was made this near to it, in the linear predictor and as a share of the rows' scores."""


def length(step: Array, metric: Array | None) -> Array:
    """Give by how much a step changes the linear predictor, as `Equations.metric` measures it."""
    return 0 * step.sum(axis=-1) if metric is None else np.sqrt(abs(dot(step, apply(metric, step))))


def add_sums(equations: Equations, rows_of: RowsOf, value: Array, tile: Tile, sums: dict[Any, Array]) -> None:
    """Add a tile's U, J and A, side by side, to the sums of its pattern."""
    if tile.pattern in equations.patterns:
        found = equations.on(rows_of(tile))(tile.for_panes(value))
        parts = np.concatenate([found.score.sum(axis=-1, keepdims=True), *found.derivatives()], axis=-1)
        tile.add_by_pattern(sums, len(value), parts)


@dataclass
class _Pass:
    """Where some equations were summed, with their sums in the preview and, once it is made, in the pass."""

    equations: Equations
    value: Array
    earlier: Array
    previewed: Mapping[Any, Array]
    whole: Mapping[Any, Array]


@dataclass
class Guide:
    """A sample's preview, with the latest pass for each kind of equations."""

    sample: Sample
    preview: Sequence[Tile]
    passes: dict[Hashable, _Pass] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample, preview: Chunk) -> "Guide":
        """Tile the preview. Every pattern gets a tile, even one of which no row was drawn."""
        totals = sample.totals
        blanks = [blank(pattern, len(totals.layout.entries)) for pattern in totals.sums]
        with tiling():
            drawn = list(tiles(preview, totals.layout, totals.origin))
        return cls(sample, drawn + [each for each in blanks if all(each.pattern != tile.pattern for tile in drawn)])

    def scan(self, work: Callable[[Iterable[Tile]], Any]) -> Any:
        """Run `work` on the preview."""
        with tiling():
            return work(self.preview)

    def _previewed(self, equations: Equations, rows_of: RowsOf, value: Array) -> dict[Any, Array]:
        return dict(self.scan(partial(note_all, partial(add_sums, equations, rows_of, value))))

    def sums(
        self, key: Hashable, equations: Equations, rows_of: RowsOf, earlier: Array, value: Array
    ) -> dict[Any, Array]:
        """Foretell what `add_sums` would find in all the rows, where θ is `value` and α is `earlier`."""
        sums = self._previewed(equations, rows_of, value)
        if last := self.passes.get(key):
            change = np.concatenate([last.value - value, earlier - last.earlier], axis=-1)
            for pattern, whole in last.whole.items():
                missed = whole - last.previewed[pattern]
                missed[..., 0] += apply(missed[..., 1:], change)
                sums[pattern] += missed
        return sums

    def sum_in_next_pass(
        self, key: Hashable, equations: Equations, rows_of: RowsOf, earlier: Array, value: Array
    ) -> None:
        """Have the sample's next pass sum the equations here."""
        whole = self.sample.beside_next_scan(partial(add_sums, equations, rows_of, value), equations.patterns)
        self.passes[key] = _Pass(equations, value, earlier, self._previewed(equations, rows_of, value), whole)

    def confirms(self, key: Hashable, equations: Equations, rows_of: RowsOf, value: Array) -> Array:
        """Mark the groups whose latest pass was at about this `value`, and of about these equations."""
        if not (last := self.passes.get(key)) or not last.whole:
            return np.zeros(len(value), bool)
        excess = np.zeros(value.shape)
        with tiling():
            for tile in (tile for tile in self.preview if tile.pattern in equations.patterns):
                rows, start = rows_of(tile), tile.for_panes(equations.start)
                old, new = last.equations.on(rows)(start).score, equations.on(rows)(start).score
                tile.add_to(excess, np.vecdot(new - old, new - old) - NEAR**2 * np.vecdot(new, new))
        return (excess <= 0).all(axis=-1) & (length(value - last.value, equations.metric) <= NEAR)
