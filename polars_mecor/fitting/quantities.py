"""Estimates as functions of fitted components, with exact derivatives.

An estimator fits a few *components* (regressions and averages) and combines them in a *quantity*: a function that takes
`at`, looks each component up as `at[component]`, and does arithmetic. Arrays carry the leading axes (scenario, batch),
where a scenario is one point of a sensitivity grid, and the batch is of groups or of resamples.

The Jacobian comes from one more call with complex values: for analytic f, Im f(x + ih) / h = f'(x) + O(h²). Nothing is
subtracted, so h can be so small that the result is exact to rounding in any units. A quantity must therefore be
analytic: no `abs`, conjugate or comparison of what it looks up.
"""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from polars_mecor.numerics.arrays import BATCH_NUMBERS, Array, pieces
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.tiles import Tile

IMAGINARY_STEP = 1e-100
"""The imaginary step h."""


class Component:
    """A fitted vector, and what inference needs to know of its sampling error."""

    value: Array
    """The fitted vector, with shape (batch, size)."""
    sample: int | None = 0
    """The sample it was fitted on. None if it was given."""
    patterns: Collection[Pattern] = ()
    """The patterns whose rows move it."""
    stage: str | None = None
    """Under the delta method, components of one stage are correlated, and all others independent."""
    covariance: Array
    """Its covariance under its own model."""
    root: Array | None = None
    """If set, `scores` are in other coordinates, and a row's influence is root' × score."""
    fixed: Array = np.zeros((1, 1), bool)
    """Marks terms that a separated fit leaves where they are, far on their way to infinity."""
    kurtosis: Array | float = 0.0
    """The excess kurtosis of its scores under normality, if it is a variance. Heavy tails cost degrees of freedom."""
    squares: Mapping[Pattern, Array] = {}
    """Σ u u′ of its `scores` u, with shape (batch, size, size), in any patterns where its fit found that on the way."""

    def scores(self, tile: Tile) -> Array:
        """Give how much deleting each of a tile's rows would move the value, with shape (stack, size, rows)."""
        raise NotImplementedError

    def whitened_design(self, tile: Tile) -> tuple[Array, Array] | None:
        """Give a regression's rows d = √w R x, for which d′d is a row's leverage, and their √w.

        Here x is a row's terms, w its whole weight in the fit, and R the `root`. The shapes are (stack, terms, rows)
        and (stack, rows). A component that is no regression gives None.
        """
        return None

    def factors(self, pattern: Pattern) -> tuple[Array, Array]:
        """Give variables a and b such that a row's influence is (a·z)(b·z) less a constant.

        Only a component with a `stage` needs them, for the delta method.
        """
        raise NotImplementedError


class Given(Component):
    """Values from outside the data, such as published coefficients."""

    sample = None

    def __init__(self, value: Array, covariance: Array | None = None) -> None:
        self.value = value
        self.covariance = np.zeros((1, value.shape[-1], value.shape[-1])) if covariance is None else covariance


class Values(dict[Component, Array]):
    """The values at which a quantity is evaluated, by component.

    A component that is missing gets its fitted value and is recorded, which shows what the quantity depends on.
    """

    perturbed = False
    """Whether some value has been given an imaginary step, to find a derivative."""

    def __missing__(self, component: Component) -> Array:
        return self.setdefault(component, component.value)


Quantity: TypeAlias = Callable[[Values], Array]


def evaluate(quantity: Quantity) -> Array:
    """Give a quantity's value at the fitted components."""
    return quantity(Values())


class Linearised:
    """A quantity's value, shape (scenario, batch, size), and its derivative with respect to each component."""

    def __init__(self, quantity: Quantity, shape: tuple[int, ...]) -> None:
        """Evaluate the quantity, and broadcast its leading axes to `shape`, which is (scenarios, batch)."""
        at = Values()
        value = quantity(at)
        self.value = np.broadcast_to(value, (*shape, value.shape[-1]))
        self.components = list(at)
        self._quantity = quantity

    def jacobian(self, components: Collection[Component]) -> Array:
        """Give the derivatives in some components, with shape (scenario, batch, size, the components' total size)."""
        slopes = [
            self._slopes[each] if each in self._slopes else np.zeros((*self.value.shape, each.value.shape[-1]))
            for each in components
        ]
        return np.concatenate(slopes, axis=-1)

    @cached_property
    def _slopes(self) -> dict[Component, Array]:
        """Take an imaginary step in each element of each component. Many share a call, along a new leading axis."""
        edges = [0, *accumulate(component.value.shape[-1] for component in self.components)]
        places = dict(zip(self.components, map(slice, edges, edges[1:]), strict=True))
        slopes = np.empty((*self.value.shape, edges[-1]))
        for elements in pieces(edges[-1], BATCH_NUMBERS // self.value.size):
            steps = np.eye(elements.stop - elements.start, edges[-1], elements.start, complex) * (1j * IMAGINARY_STEP)
            at = Values()
            at.perturbed = True
            for component, own in places.items():
                if own.start < elements.stop and elements.start < own.stop:
                    at[component] = component.value + steps[:, None, None, own]
            slopes.transpose(3, 0, 1, 2)[elements] = self._quantity(at).imag / IMAGINARY_STEP
        return {component: slopes[..., own] for component, own in places.items()}
