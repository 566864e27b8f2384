"""Each row's influence on every component, gathered in one pass."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from polars_mecor.fitting.quantities import Component, Linearised
from polars_mecor.inference.clusters.design import RowValues
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import gram
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.sample import note_all
from polars_mecor.rows.tiles import Tile


class Scores:
    """The scores of one sample's components, joined into one vector u for each row. A *place* is an index into u."""

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = components
        self._sizes = np.array([component.value.shape[-1] for component in components], int)

    def fitted(self, pattern: Pattern) -> tuple[bool, ...]:
        """Mark the components that are fitted on a pattern."""
        return tuple(pattern in component.patterns for component in self.components)

    def places(self, pattern: Pattern) -> Array:
        """Give those components' places."""
        return np.repeat(self.fitted(pattern), self._sizes).nonzero()[0]

    def with_same_places(self, patterns: Iterable[Pattern]) -> Iterable[list[Pattern]]:
        """Sort some patterns into those on which the same components are fitted."""
        alike: dict[tuple[bool, ...], list[Pattern]] = {}
        for pattern in patterns:
            alike.setdefault(self.fitted(pattern), []).append(pattern)
        return alike.values()

    def kurtosis(self, n_groups: int) -> Array:
        """Give the excess kurtosis of the scores, with shape (groups, places)."""
        by_component = np.empty((n_groups, len(self.components)))
        for place, component in enumerate(self.components):
            by_component[:, place] = component.kurtosis
        return by_component.repeat(self._sizes, axis=1)

    def _in_tile(self, tile: Tile) -> Array | None:
        """Stack the scores of the components that are fitted on a tile's pattern. Give None if there are none."""
        parts = [component.scores(tile) for component in self.components if tile.pattern in component.patterns]
        if not parts:
            return None
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts, axis=1, out=tile.scratch(sum(part.shape[1] for part in parts)))

    def jacobian(self, quantity: Linearised) -> Array:
        """Give the derivatives of a quantity in the scores, with shape (scenario, group, size, places)."""
        parts = []
        for component in self.components:
            jacobian = quantity.jacobian([component])
            parts.append(jacobian if component.root is None else jacobian @ component.root.mT)
        return np.concatenate(parts, axis=-1)

    def products(self, n_groups: int, patterns: Collection[Pattern], stream: Iterable[Tile]) -> dict[Pattern, Array]:
        """Add up Σ u u′ for each of some patterns, with shape (groups, that pattern's places, the same)."""
        return note_all(partial(self.add_products, n_groups, patterns), stream)

    def add_products(self, n_groups: int, patterns: Collection[Pattern], tile: Tile, sums: dict[Any, Array]) -> None:
        """Add one tile's part of `products`."""
        if tile.pattern in patterns and (scores := self._in_tile(tile)) is not None:
            tile.add_by_pattern(sums, n_groups, gram(scores))

    def known_products(self) -> dict[Pattern, Array]:
        """Give the `products` that need no rows: those of a pattern with only one component, whose fit found them."""
        found = {pattern: each for component in self.components for pattern, each in component.squares.items()}
        return {pattern: each.copy() for pattern, each in found.items() if len(self.places(pattern)) == each.shape[-1]}

    def influences(self) -> list[RowValues]:
        """Give what finds each component's scores in a tile, for summing by cluster."""
        return [partial(_scores_if_fitted, component) for component in self.components]

    def stacked(self, sums: Mapping[int, Array], n_clusters: int) -> Array:
        """Stack the components' sums by cluster. One that is fitted on no row has zeros."""
        return np.vstack([sums[j] if j in sums else np.zeros((size, n_clusters)) for j, size in enumerate(self._sizes)])


def _scores_if_fitted(component: Component, tile: Tile) -> Array | None:
    return component.scores(tile) if tile.pattern in component.patterns else None
