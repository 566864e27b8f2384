"""The model of the true values, in the validated rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polars_mecor.families.cox import PartialLikelihood
from polars_mecor.families.glm import Glm
from polars_mecor.families.likelihood import Likelihood, RowTerms
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.methods.debias.weights import through
from polars_mecor.numerics.arrays import Array, sorting
from polars_mecor.numerics.linalg import dot
from polars_mecor.numerics.newton import Optimum, Quadratic
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import HeldSample, SideBySide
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
    """The outcome's model with true values in place of the substitutes, to be fitted with any weights.

    A batch is of the groups or, if there is just one, of its resamples.
    """

    def __init__(self, inputs: Inputs, rows: SideBySide, absent: Array) -> None:
        """Take some groups' validated rows, and leave out the terms that are marked as `absent` in each."""
        model, family = inputs.model, inputs.family
        entries, n_terms = true_entries(model), model.n_terms
        rows, origin = replace(rows, z=rows.z[entries]), inputs.totals.origin[rows.groups][:, entries]
        self.inputs, self.absent = inputs, absent
        self.x = rows.z[:n_terms].swapaxes(0, 1)
        """The true terms, with shape (groups, terms, rows)."""
        self.outcome = rows.z[model.outcome]
        self._offset = 0.0 if model.offset is None else rows.z[model.offset]
        self._likelihood = family.likelihood(model, rows) if isinstance(family, Glm) else _EachGroup(inputs, rows)
        self._origin = origin[:, :n_terms]
        # Terms and outcome are measured from origins, and this matrix and shift move the intercept back to zero.
        self._uncentre = np.tile(np.eye(n_terms), (len(origin), 1, 1))
        self._uncentre[:, 0] -= self._origin
        self._shift = origin[:, [model.outcome]] * np.eye(n_terms)[0]

    def uncentred(self, value: Array) -> Array:
        """Turn coefficients b of values that are measured from origins into those of the user's values.

        Only the intercept changes, to b₀ − b′o + o_y, where o holds the terms' origins and o_y is the outcome's. The
        shape is (batch, terms).
        """
        return through(value, self._uncentre.mT) + self._shift

    def fit(self, weight: Array, near: Optimum | None = None) -> Optimum:
        """Fit the model with each `weight`, of shape (batch, rows). Weights with a NaN are skipped.

        The search starts from any fit that is given as `near`, and keeps fixed the coefficients that it fixed.
        """
        skip = np.isnan(weight.sum(axis=-1))
        weight = np.where(skip[:, None], 1, weight)
        start, absent = np.zeros((len(weight), self.x.shape[1])), self.absent
        if near is not None:
            start, absent = start + near.value, absent | near.fixed
        elif isinstance(family := self.inputs.family, Glm):
            share = weight / weight.sum(axis=-1, keepdims=True)
            intercept = family.link(dot(share, self.outcome)) - (share * self._offset).sum(axis=-1)
            start[:, 0] = np.nan_to_num(intercept, posinf=0, neginf=0)
        return self._likelihood.maximise(self.x, weight, absent, skip, self._origin, start)

    def per_score(self, fit: Optimum, scores: Array) -> Array:
        """Give I⁻¹ s in the user's units, for the information I of a `fit` and `scores` s shaped like `x`."""
        return matmul(matmul(self._uncentre, fit.inverse), scores)

    def influence(self, weight: Array, fit: Optimum) -> tuple[Array, Array]:
        """Give how far each unit of a row's weight moves the coefficients, shaped like `x`, and the row's leverage."""
        terms = self._likelihood.row_terms(self.x, weight, fit.value)
        # A Cox score's allowance for small risk sets is halved, as that for leverage will be.
        return self.per_score(fit, (terms.score + terms.plain_score()) / 2), terms.leverage(weight, fit.inverse)

    def sparse_bias(self, weight: Array, fit: Optimum) -> Array:
        """Give the share b by which sparse risk sets inflate each weighted Cox fit's slopes, and its standard error.

            b = Σₑ wₑ (Σᵢ pᵢ² − pₑ) / Σₑ wₑ (1 − Σᵢ pᵢ²)

        pᵢ is row i's share of the weighted risk at event e, and pₑ that of the row with the event. A mean over few rows
        shows only 1 − Σ p² of the tilt that the risks give to the terms, and the slopes grow to make up for that. The
        event's own row offsets it exactly, on average, unless the weights depend on the outcome. The shape is (2,
        groups).
        """
        assert isinstance(self._likelihood, _EachGroup)
        found, predictors = np.empty((2, len(weight))), through(fit.value, self.x)
        for member, (likelihood, size) in enumerate(self._likelihood.members):
            assert isinstance(likelihood, PartialLikelihood)
            sets, predictor, own = likelihood.sets, predictors[member, :size], weight[member, :size]
            risk = own * np.exp(predictor - np.maximum.reduceat(predictor, sets.strata)[sets.stratum])
            total, squares = sets.over_risk_set(np.array([risk, risk**2]), uneven=True)
            of_event, concentration = own[sets.events] * self.outcome[member, sets.events], squares / total**2
            gaps = of_event * (concentration - risk[sets.events] / total)
            found[:, member] = np.array([gaps.sum(), np.sqrt(dot(gaps, gaps))]) / dot(of_event, 1 - concentration)
        return found


class _EachGroup(Likelihood):
    """The likelihoods of groups whose rows depend on one another, as in a Cox model, worked out in turn."""

    def __init__(self, inputs: Inputs, rows: SideBySide) -> None:
        self.members = [(inputs.family.likelihood(inputs.model, own), len(own)) for own in rows.each()]
        self._last: dict[int, tuple[Array, bytes, Quadratic]] = {}
        """For each group, the weights and coefficients of its latest approximation, and that approximation."""

    def _split(self, x: Array, weight: Array, value: Array) -> Iterator[tuple[Likelihood, Array, Array, Array]]:
        """Give each group's likelihood with its own terms, weights and coefficients."""
        weight, value = (each.reshape(len(x), -1, each.shape[-1]) for each in (weight, value))
        for member, (likelihood, size) in enumerate(self.members):
            yield likelihood, x[member, None, :, :size], weight[member, :, :size], value[member]

    def quadratic(self, x: Array, weight: Array, value: Array) -> Quadratic:
        found = []
        for member, (likelihood, *own) in enumerate(self._split(x, weight, value)):
            # A search that has ended stays where it is, while those of other groups go on.
            last = self._last.get(member)
            if last is None or last[0] is not weight or last[1] != own[2].tobytes():
                last = self._last[member] = weight, own[2].tobytes(), likelihood.quadratic(*own)
            found.append(last[2])
        names = ("log_likelihood", "gradient", "information", "curvature")
        return Quadratic(*(np.concatenate([getattr(each, name) for each in found]) for name in names))

    def row_terms(self, x: Array, weight: Array, value: Array) -> RowTerms:
        (residual, curvature), (score, plain, sensitivity) = np.zeros((2, *weight.shape)), np.zeros((3, *x.shape))
        for member, (likelihood, *own) in enumerate(self._split(x, weight, value)):
            terms, at = likelihood.row_terms(*own), np.s_[member : member + 1, ..., : own[0].shape[-1]]
            residual[at], curvature[at], sensitivity[at] = terms.residual, terms.curvature, terms.sensitivity
            score[at], plain[at] = terms.score, terms.plain_score()
        return RowTerms(residual, score, sensitivity, curvature, lambda: plain)
