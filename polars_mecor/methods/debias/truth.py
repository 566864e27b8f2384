"""The model of the true values, in one group's validated rows."""

from dataclasses import replace

import numpy as np

from polars_mecor.families.family import Family
from polars_mecor.numerics.arrays import Array, sorting
from polars_mecor.numerics.newton import Optimum
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model


def true_entries(model: Model) -> list[int]:
    """List, for each entry of z, the entry that holds its true value. One that is free of error holds its own."""
    assert model.truth is not None
    return [model.truth.entries.get(j, j) for j in range(len(model.identity))]


def true_order(model: Model, rows: HeldSample) -> Array | slice:
    """Give the indices that sort rows as a likelihood needs: by group, by stratum, and from the latest true time back.

    That may not be the order of the substitute's times.
    """
    keys = [rows.group]
    if model.stratum is not None:
        keys.append(rows.z[model.stratum])
    if model.time is not None:
        keys.append(-rows.z[true_entries(model)[model.time]])
    return sorting(keys)


class TrueModel:
    """The outcome's model with true values in place of the substitutes, to be fitted with any weights."""

    def __init__(self, model: Model, family: Family, rows: HeldSample, origin: Array, absent: Array) -> None:
        """Take one group's validated rows and its origin. `absent` marks the terms with no coefficient."""
        entries, n_terms = true_entries(model), model.n_terms
        rows, origin = replace(rows, z=rows.z[entries]), origin[entries]
        self.x = rows.z[None, :n_terms]
        """The true terms, with shape (1, terms, rows)."""
        self.outcome = rows.z[model.outcome]
        self.absent = absent
        self._likelihood = family.likelihood(model, rows)
        self._origin = origin[:n_terms]
        # Terms and outcome are measured from origins, and this matrix and shift move the intercept back to zero.
        self._uncentre = np.eye(n_terms)
        self._uncentre[0] -= self._origin
        self._shift = origin[model.outcome] * np.eye(n_terms)[0]

    def uncentred(self, value: Array) -> Array:
        """Turn coefficients of values measured from their origins into those of the user's values."""
        return matmul(value, self._uncentre.T) + self._shift

    def fit(self, weight: Array, near: Optimum | None = None) -> Optimum:
        """Fit the model with each of a batch of weights, skipping those that are NaN.

        The search starts from any fit that is given as `near`, and keeps fixed the coefficients that it fixed.
        """
        skip = np.isnan(weight.sum(axis=-1))
        weight = np.where(skip[:, None], 1, weight)
        if near is None:
            return self._likelihood.maximise(self.x, weight, self.absent, skip, self._origin)
        start = np.tile(near.value, (len(weight), 1))
        return self._likelihood.maximise(self.x, weight, self.absent | near.fixed, skip, self._origin, start)

    def influence(self, weight: Array, fit: Optimum) -> tuple[Array, Array]:
        """Give how far each unit of a row's weight moves the uncentred coefficients, and the row's leverage."""
        terms = self._likelihood.row_terms(self.x, weight[None], fit.value)
        # A Cox score's allowance for small risk sets is halved, as that for leverage will be.
        score = (terms.score + terms.plain_score()) / 2
        return matmul(matmul(self._uncentre, fit.inverse[0]), score[0]), terms.leverage(weight[None], fit.inverse)[0]
