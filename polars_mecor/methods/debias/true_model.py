"""The model of the true values, in one group's validated rows."""

from dataclasses import replace

import numpy as np

from polars_mecor.families.cox import PartialLikelihood
from polars_mecor.families.family import Family
from polars_mecor.numerics.arrays import Array, sorting
from polars_mecor.numerics.newton import Optimum
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model


def true_entries(model: Model) -> list[int]:
    """List, for each position in a row's numbers z, the position of its true value. One without error gives its own."""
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
        """Take one group's validated rows, whose values are measured from `origin`. Leave out `absent` terms."""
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
        """Turn coefficients b of values that are measured from origins into those of the user's values.

        Only the intercept changes, to b₀ − b′o + o_y, where o holds the terms' origins and o_y is the outcome's. The
        shape is (..., terms).
        """
        return matmul(value, self._uncentre.T) + self._shift

    def fit(self, weight: Array, near: Optimum | None = None) -> Optimum:
        """Fit the model once for each row of `weight`, which has shape (fits, rows). Weights with a NaN are skipped.

        The search starts from any fit that is given as `near`, and keeps fixed the coefficients that it fixed.
        """
        skip = np.isnan(weight.sum(axis=-1))
        weight = np.where(skip[:, None], 1, weight)
        if near is None:
            return self._likelihood.maximise(self.x, weight, self.absent, skip, self._origin)
        start = np.tile(near.value, (len(weight), 1))
        return self._likelihood.maximise(self.x, weight, self.absent | near.fixed, skip, self._origin, start)

    def influence(self, weight: Array, fit: Optimum) -> tuple[Array, Array]:
        """Give u = I⁻¹ s, which is how far each unit of a row's weight moves the coefficients, and the row's leverage.

        I is the information of the `fit` and s the row's score. u is in the user's units, with shape (terms, rows).
        """
        terms = self._likelihood.row_terms(self.x, weight[None], fit.value)
        # A Cox score's allowance for small risk sets is halved, as that for leverage will be.
        score = (terms.score + terms.plain_score()) / 2
        return matmul(matmul(self._uncentre, fit.inverse[0]), score[0]), terms.leverage(weight[None], fit.inverse)[0]

    def sparse_bias(self, weight: Array, fit: Optimum) -> tuple[float, float]:
        """Give the share b by which sparse risk sets inflate a weighted Cox fit's slopes, and its standard error.

            b = Σₑ wₑ (Σᵢ pᵢ² − pₑ) / Σₑ wₑ (1 − Σᵢ pᵢ²)

        pᵢ is row i's share of the weighted risk at event e, and pₑ that of the row with the event. A mean over few rows
        shows only 1 − Σ p² of the tilt that the risks give to the terms, and the slopes grow to make up for that. The
        event's own row offsets it exactly, on average, unless the weights depend on the outcome.
        """
        assert isinstance(self._likelihood, PartialLikelihood)
        sets, predictor = self._likelihood.sets, matmul(fit.value[0], self.x[0])
        risk = weight * np.exp(predictor - np.maximum.reduceat(predictor, sets.strata)[sets.stratum])
        total, squares = sets.over_risk_set(np.array([risk, risk**2]), uneven=True)
        of_event, concentration = (weight * self.outcome)[sets.events], squares / total**2
        gaps = of_event * (concentration - risk[sets.events] / total)
        scale = matmul(of_event, 1 - concentration)
        return float(gaps.sum() / scale), float(np.sqrt(matmul(gaps, gaps)) / scale)
