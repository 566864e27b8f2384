"""The model of the true values, in one group's validated rows."""

from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, invert
from polars_mecor.core.families.dense import RowTerms
from polars_mecor.core.families.family import Family
from polars_mecor.core.families.held import likelihood_of
from polars_mecor.core.families.newton import CONVERGED, SINGULAR, Maximum, maximise
from polars_mecor.core.model import Model
from polars_mecor.core.scan.held import HeldSample


def true_entries(model: Model) -> list[int]:
    """For each entry of z, the one with its true value."""
    assert model.truth is not None
    return [model.truth.entries.get(j, j) for j in range(len(model.identity))]


def true_order(model: Model, rows: HeldSample) -> Array:
    """The order that a likelihood needs, which may not be that of the substitute's times."""
    keys = [] if model.time is None else [-rows.z[true_entries(model)[model.time]]]
    return np.lexsort([*keys, *([] if model.stratum is None else [rows.z[model.stratum]]), rows.group])


class TrueModel:
    def __init__(self, model: Model, family: Family, rows: HeldSample, origin: Array, absent: Array) -> None:
        """`absent` marks the terms with no coefficient."""
        entries, k = true_entries(model), model.outcome
        rows, origin = replace(rows, z=rows.z[entries]), origin[entries]
        self.x, self.outcome, self.absent = rows.z[None, :k], rows.z[k], absent
        self._likelihood = None if family.linear else likelihood_of(family, model, rows)
        # Terms and outcome are measured from origins, and these move the intercept back to zero.
        self._uncentre, self._shift = np.eye(k), origin[k] * np.eye(k)[0]
        self._origin = origin[:k]
        self._uncentre[0] -= self._origin

    def uncentred(self, value: Array) -> Array:
        return value @ self._uncentre.T + self._shift

    def fit(self, weight: Array, near: Maximum | None = None) -> Maximum:
        """For a batch of weights. A row of NaN is skipped."""
        x, skip = self.x, np.isnan(weight.sum(axis=-1))
        weight = np.where(skip[:, None], 1, weight)
        if self._likelihood is None:
            weighted = x * weight[:, None]
            inverse, singular = invert(weighted @ x.mT, self.absent)
            value = apply(inverse, weighted @ self.outcome)
            none = np.zeros(value.shape, bool)
            return Maximum(value, inverse, np.where(skip | singular, SINGULAR, CONVERGED), none, none)
        if near is None:
            level = np.nan_to_num(self._likelihood.start(weight), posinf=0, neginf=0)
            start = level[:, None] * np.eye(x.shape[1])[0]
        else:
            start = np.tile(near.value, (len(weight), 1))
        absent = self.absent if near is None else self.absent | near.held
        return maximise(partial(self._likelihood.local, x, weight), start, absent, skip, self._origin)

    def influence(self, weight: Array, fit: Maximum) -> tuple[Array, Array]:
        """How each unit of a row's weight moves the uncentred coefficients, and its leverage."""
        if self._likelihood is None:
            residual = self.outcome - fit.value @ self.x[0]
            terms = RowTerms(residual, self.x * residual[:, None], self.x, np.ones_like(residual))
        else:
            terms = self._likelihood.row_terms(self.x, weight[None], fit.value)
        # A Cox score's allowance for small risk sets is halved, as that for leverage will be.
        score = (terms.score + terms.score_residual()) / 2 if terms.score_residual else terms.score
        return self._uncentre @ fit.inverse[0] @ score[0], terms.leverage(weight[None], fit.inverse)[0]
