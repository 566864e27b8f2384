"""The model of the true values, in one group's validated rows."""

from dataclasses import replace

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.families.family import Family
from polars_mecor.core.model import Model
from polars_mecor.core.optimise.optimum import Optimum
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
        entries, k = true_entries(model), model.n_terms
        rows, origin = replace(rows, z=rows.z[entries]), origin[entries]
        self.x, self.outcome, self.absent = rows.z[None, :k], rows.z[model.outcome], absent
        self._likelihood = family.likelihood(model, rows)
        # Terms and outcome are measured from origins, and these move the intercept back to zero.
        self._uncentre, self._shift = np.eye(k), origin[model.outcome] * np.eye(k)[0]
        self._origin = origin[:k]
        self._uncentre[0] -= self._origin

    def uncentred(self, value: Array) -> Array:
        return value @ self._uncentre.T + self._shift

    def fit(self, weight: Array, near: Optimum | None = None) -> Optimum:
        """For a batch of weights. A row of NaN is skipped."""
        skip = np.isnan(weight.sum(axis=-1))
        weight = np.where(skip[:, None], 1, weight)
        if near is None:
            return self._likelihood.maximise(self.x, weight, self.absent, skip, self._origin)
        start = np.tile(near.value, (len(weight), 1))
        return self._likelihood.maximise(self.x, weight, self.absent | near.fixed, skip, self._origin, start)

    def influence(self, weight: Array, fit: Optimum) -> tuple[Array, Array]:
        """How each unit of a row's weight moves the uncentred coefficients, and its leverage."""
        terms = self._likelihood.row_terms(self.x, weight[None], fit.value)
        # A Cox score's allowance for small risk sets is halved, as that for leverage will be.
        score = (terms.score + terms.plain_score()) / 2
        return self._uncentre @ fit.inverse[0] @ score[0], terms.leverage(weight[None], fit.inverse)[0]
