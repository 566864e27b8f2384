"""Likelihoods that rise for ever in some directions, as when a level has no events.

Far along such a direction the rows that it separates are fitted perfectly, and no longer count. The likelihood is then
flat there, and has an ordinary maximum in the other directions. A coefficient that no flat direction moves has a limit,
which is the fit to the remaining rows.
"""

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine, diagonal, outer, whiten
from polars_mecor.numerics.unthreaded import eigh

FLAT = 1e-9
"""The share of its first curvature at which a likelihood that is still rising has no maximum."""
CURVATURE_ROUNDING = 1e-14
"""The rounding error in a curvature, as a share of the terms' own."""
FLAT_MARGIN = 100
"""The factor by which a direction may stop short of flat and count as flat, since those that flatten together mix."""


class Directions:
    """The directions v that solve I v = λ I₀ v, scaled so that v′ I₀ v = 1.

    I is the information now and I₀ that at the start, each with shape (batch, terms, terms). So λ is the share of its
    first curvature that the likelihood still has along v, and v is flat if λ is almost 0.
    """

    def __init__(self, first: Array, information: Array, absent: Array) -> None:
        root, _ = whiten(first, absent)
        relative = np.nan_to_num(root @ information @ root.mT, posinf=0, neginf=0)
        self._curvature, vectors = eigh(relative + absent[..., None] * np.eye(absent.shape[-1]))
        self._axes = vectors.mT @ root
        """Each row is a direction in which to move the coefficients."""
        self._scale = np.sqrt(abs(diagonal(first)))
        self._floor = np.maximum(FLAT, CURVATURE_ROUNDING * apply(self._axes**2, diagonal(information)))
        """The least curvature along each axis that can be told from none."""
        self._flat = self._curvature < FLAT_MARGIN * self._floor
        self.all_flat = (self._flat.sum(axis=-1) + absent.sum(axis=-1)) >= absent.shape[-1]
        """Marks the batch members with no direction that still curves."""

    def step(self, gradient: Array) -> tuple[Array, Array]:
        """Give Newton's step Σ v (v′g) / λ over the directions that aren't flat, and what the flat ones would gain.

        The gradient g and the step have shape (batch, terms), and the gain (batch,).
        """
        slope = apply(self._axes, gradient)
        moving = self._curvature >= self._floor
        gain = np.where(moving, 0, slope**2 / self._floor).sum(axis=-1)
        return combine(np.where(moving, slope / self._curvature, 0), self._axes), gain

    def unbounded(self, origin: Array) -> Array:
        """Mark the terms that a flat direction moves. The intercept is that of terms measured from 0, not `origin`."""
        axes = self._axes.copy()
        axes[..., 0] -= apply(axes, origin)
        return np.asarray(combine(self._flat * 1.0, axes**2) > FLAT * (axes**2).sum(axis=-2))

    def fixed(self) -> Array:
        """Mark one term for each flat direction, such that keeping those at their values leaves no direction flat.

        They are the pivots of a Cholesky factorisation: each is the term that the remaining flat directions move most.
        """
        flat_axes = self._axes * self._flat[..., None] * self._scale[:, None]
        remainder = flat_axes.mT @ flat_axes
        n_flat = self._flat.sum(axis=-1)
        members = np.arange(len(remainder))
        fixed = np.zeros(self._flat.shape, bool)
        for turn in range(n_flat.max()):
            pivot = diagonal(remainder).argmax(axis=-1)
            fixed[members, pivot] |= turn < n_flat
            column = remainder[members, pivot]
            remainder = np.nan_to_num(remainder - outer(column, column) / column[members, pivot, None, None])
        return fixed
