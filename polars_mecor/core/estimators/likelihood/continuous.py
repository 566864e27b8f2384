"""The likelihood with normal true values (Carroll, Ruppert, Stefanski and Crainiceanu 2006, chapter 8).

Given its measures, a row's true values have a mean m and a variance P, which `true_values` estimates first. So its
linear predictor is one normal variable, however many they are: its mean μ is the predictor at m, and its variance is
v = g'P g, where g holds the slopes of the true values.

In a linear model v only weights the rows, and is that of the starting slopes. If it moved with g, any residual variance
that goes with P, as when rows with poor measures also have noisy outcomes, would be put down to the slopes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import combine, join
from polars_mecor.core.estimators.likelihood import averages
from polars_mecor.core.estimators.likelihood.objective import Objective
from polars_mecor.core.estimators.likelihood.outcomes import OutcomeModel
from polars_mecor.core.estimators.likelihood.rows import RowFit, placed
from polars_mecor.core.estimators.likelihood.true_values import TrueValues, gain
from polars_mecor.core.estimators.standard import deattenuated
from polars_mecor.core.model import Pattern
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.components import Regression
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Values, evaluate
from polars_mecor.errors import listed


def _times(matrix: Array, vectors: Array) -> Array:
    """Row by row. The last axis is the rows, and in the matrix it may have length 1."""
    return matrix[..., 0] @ vectors if matrix.shape[-1] == 1 else (matrix * vectors[:, None]).sum(axis=2)


@dataclass
class _Fit(RowFit):
    """The last axis of each array is the rows, or has length 1 if they are alike."""

    rows: "NormalRows"
    tile: Tile
    g: Array
    gain: Array
    surprise: Array
    """(V + N)⁻¹ (M − B D)."""
    variance: Array
    share: Array
    """How N moves with the covariance of one measurement's errors."""

    def _spread(self, weight: Array) -> Array:
        """Σ weight × P, in the places of the error-prone terms."""
        terms = np.array(self.rows.terms)
        weight = weight.sum(axis=-1, keepdims=True) if self.variance.shape[-1] == 1 else weight
        out = np.zeros(self.gradients[0].shape[:2] + self.gradients[0].shape[1:2])
        out[:, terms[:, None], terms] = np.vecdot(self.variance, weight[:, None, None])
        return out

    def sums(self, weight: Array) -> tuple[Array, Array, Array]:
        log_likelihood, gradient, information = super().sums(weight)
        return log_likelihood, gradient, information - 2 * self._spread(weight * self.slopes[1][1])

    def metric(self, weight: Array) -> Array:
        return super().metric(weight) + self._spread(weight / self.units[0])

    def sensitivity(self, weight: Array) -> Array:
        """To B, V and the errors' covariance. With R = I − K and e the surprise,

        dm = R dB D + R dV e − K dN e,    dP = R dV R' + K dN K'.
        """
        rows, size, (in_mean, in_variance) = self.rows, self.g.shape[1], self.slopes[1][:2]
        bends, n_parameters = (self.bend(0), self.bend(1)), self.gradients[0].shape[1]
        given = self.tile.z[:, rows.given]
        parts: list[list[Array]] = [[], [], []]
        for noise, matrix in enumerate([np.eye(size)[..., None] - self.gain, self.gain]):
            slopes = _times(matrix.swapaxes(1, 2), self.g)
            for c in range(size):
                direct = placed(self.tile, n_parameters, rows.terms, matrix[:, :, c])
                by_mean = (bends[0] * slopes[:, c, None] + direct * in_mean[:, None]) * weight[:, None]
                by_variance = (bends[1] * slopes[:, c, None] + direct * 2 * in_variance[:, None]) * weight[:, None]
                share = self.share[:, c] if noise else 1
                right = np.broadcast_to(slopes * share, self.surprise.shape)
                parts[1 + noise].append(by_variance @ right.mT + (1 - 2 * noise) * by_mean @ (self.surprise * share).mT)
                if not noise:
                    parts[0].append(by_mean @ given.mT)
        return np.concatenate([each for part in parts for each in part], axis=-1)


@dataclass(kw_only=True)
class NormalRows:
    """Arrays lead with the batch. A linear model's last parameter is the log of its residual variance."""

    average: averages.RowAverage | None
    outcome: int
    terms: list[int]
    """Each study's."""
    scales: list[int]
    """For each study, the entry holding a row's error standard deviation, or 0."""
    given: list[int]
    """The entries on which `means` has loadings."""
    patterns: Mapping[Pattern, tuple[Array, Array, Array]]
    """The measures as variables, which of them are seen, and their share of the errors' covariance."""
    start: Array
    means: Array
    prior: Array
    noise: Array

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        z, k = tile.z, self.outcome
        # A pattern that the first pass didn't see is reported when this pass ends.
        measures, seen, share = self.patterns.get(tile.pattern) or next(iter(self.patterns.values()))
        share = share[None, None]
        if any(self.scales):
            scales = z[:, self.scales].mT
            share = share * scales[..., None] * scales[..., None, :]
        prior = tile.own(self.prior)[:, None]
        kept, inverse = gain(prior, tile.own(self.noise)[:, None] * share, seen)
        variance, kept, inverse, share = (
            np.moveaxis(each, 1, -1) for each in (prior - kept @ prior, kept, inverse, share)
        )
        means = tile.own(self.means)
        surprise = _times(inverse, (measures - means) @ z)
        true = means @ z + prior[:, 0] @ surprise

        x = placed(tile, value.shape[-1], slice(k), z[:, :k])
        x[:, self.terms], g = true, value[:, self.terms, None]
        held = tile.own(self.start)[:, self.terms, None] if self.average is None else g
        pulled = _times(variance, held)
        mean, spread = combine(value, x) + offset, np.maximum((held * pulled).sum(axis=1), 0)
        gradients = [x, placed(tile, value.shape[-1], self.terms, 2 * pulled)]
        units: list[Array | float] = [1.0, np.inf]
        if self.average is None:
            slopes = averages.normal(z[:, k], mean, spread, value[:, -1:])
            gradients.append(placed(tile, value.shape[-1], [-1], 1))
            units = [np.exp(value[:, -1:]) + spread, np.inf, 1.0]
        else:
            slopes = self.average(z[:, k], mean, spread)
        return _Fit(slopes, gradients, units, self, tile, g, kept, surprise, variance, share)


def _start(inputs: Inputs, true: TrueValues) -> Array:
    """About regression calibration's answer: the naive linear predictor, regressed on the calibrated terms."""
    model, family, shape = inputs.model, inputs.family, inputs.problems.failed.shape
    own = np.eye(model.n_terms)[model.prone]
    others = inputs.terms * (1 - own.sum(axis=0))[:, None]
    absent = inputs.absent[0]
    response = model.identity[model.outcome] if family.linear else np.nan_to_num(inputs.naive.value) @ inputs.terms
    designs = {}
    for pattern in inputs.totals.sums:
        design = others + own.T @ true.guesses(pattern)
        designs[pattern] = np.broadcast_to(design, shape + design.shape[-2:])
    starts = []
    for scenario in range(shape[0]):
        fit = Regression(inputs.totals, response, lambda pattern, at=scenario: designs[pattern][at], absent=absent)  # type: ignore[misc]
        starts.append(join([fit.value, np.log(fit.sse / fit.weight)[:, None]]) if family.linear else fit.value)
    return np.array(starts)


def objective(inputs: Inputs, outcome: OutcomeModel) -> Objective:
    model, family, shape = inputs.model, inputs.family, inputs.problems.failed.shape
    true, layout = TrueValues(inputs), model.layouts[0]
    means, prior, noise = (
        np.broadcast_to(found, shape + found.shape[-2:])
        for found in map(evaluate, (true.means, true.covariance, true.noise))
    )
    given = sorted({*layout.predictors, *np.flatnonzero(np.nan_to_num(means).any(axis=(0, 1, 2))).tolist()})
    start = _start(inputs, true)
    patterns = {each: (true.measures(each), true.seen(each), true.share(each)) for each in inputs.totals.sums}
    rows = [
        NormalRows(
            average=outcome.average,
            outcome=model.outcome,
            terms=model.prone,
            scales=[study.row_sd or 0 for study in model.studies],
            given=given,
            patterns=patterns,
            start=start[scenario],
            means=means[scenario],
            prior=prior[scenario],
            noise=noise[scenario],
        )
        for scenario in range(shape[0])
    ]

    def error_model(at: Values) -> Array:
        parts = true.means(at)[..., given], true.covariance(at), true.noise(at)
        return join([part.reshape(*part.shape[:-2], -1) for part in parts])

    def unbounded(scenario: int, member: int) -> str:
        names = listed(study.name for study in model.studies)
        limits = [true.limit(a, scenario, member, outcome=True, exact=family.linear) for a in true.noisy]
        return " ".join(
            [
                f"The likelihood has no maximum: with this much error, the true {names} would have to predict "
                f"{model.outcome_name!r} perfectly, which is on the boundary.",
                *(limits or ["Measure more rows, or use regcal."]),
            ]
        )

    calibrations = true.calibrations()

    def from_means(at: Values) -> Array:
        """Regression calibration, which is exact for a Poisson model's slopes."""
        return deattenuated(at[inputs.naive], calibrations.rows(at), model.prone)[..., model.prone]

    absent = np.broadcast_to(inputs.absent[0], (shape[1], model.n_terms))
    return Objective(
        rows=rows,
        start=start,
        absent=np.pad(absent, [(0, 0), (0, family.linear)]),
        error_model=error_model,
        from_means=from_means if outcome.may_be_overdispersed and not model.auxiliary else None,
        unbounded=unbounded,
        correction=lambda coefficients, fit: calibrations.correction(coefficients, fit, true.guesses, true.slots),
    )
