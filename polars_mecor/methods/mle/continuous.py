"""The likelihood with normal true values (Carroll, Ruppert, Stefanski and Crainiceanu 2006, chapter 8).

Given its measurements, a row's true values have a mean m and a variance P. `true_values.py` estimates those first, and
defines the other symbols here. So the row's linear predictor is one normal variable, however many true values it has.
Its mean μ is the predictor at m, and its variance is v = g′P g, where g holds the slopes of the true values.
`quadrature.py` gives the row's log-likelihood from μ and v.

In a linear model v only weights the rows, and is that of the starting slopes. If it moved with g, any residual variance
that goes with P, as when rows with poor measures also have noisy outcomes, would be put down to the slopes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_mecor.errors import listed
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Values, evaluate
from polars_mecor.methods.mle import quadrature
from polars_mecor.methods.mle.objective import Objective, OutcomeModel
from polars_mecor.methods.mle.row_likelihood import Gradient, RowFit
from polars_mecor.methods.mle.true_values import TrueValues, gain
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import join
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.tiles import Tile


def _times(matrix: Array, vectors: Array) -> Array:
    """Multiply each row's vector by its matrix. The last axis is the rows, and in the matrix may have length 1."""
    return matmul(matrix[..., 0], vectors) if matrix.shape[-1] == 1 else (matrix * vectors[:, None]).sum(axis=2)


class _Posterior(NamedTuple):
    """The distribution of each row's true values, given their measures.

    Vectors have shape (sub-blocks, studies, rows), and matrices (sub-blocks, studies, studies, rows). The last axis has
    length 1 if the rows are alike.
    """

    mean: Array
    variance: Array
    gain: Array
    scaled_residual: Array
    """The measures' residual over its covariance: e = (V + N)⁻¹ (M − B D)."""
    share: Array
    """How N moves with the covariance of one measurement's errors."""


@dataclass
class _NormalFit(RowFit):
    """The likelihood of a block of rows, with the distribution of their true values."""

    rows: "NormalRows"
    tile: Tile
    slopes: Array
    """The coefficients g of the true values."""
    true: _Posterior

    def _summed_variance(self, weight: Array) -> Array:
        """Give Σ weight × P, in the error-prone terms' places of a matrix for all the parameters."""
        weight = weight.sum(axis=-1, keepdims=True) if self.true.variance.shape[-1] == 1 else weight
        summed, terms = self._zeros(self.n_parameters), self.rows.terms
        self._add(summed, terms, terms, np.einsum("...l,...l", self.true.variance, weight[:, None, None]))
        return summed

    def sums(self, weight: Array) -> tuple[Array, Array, Array]:
        log_likelihood, gradient, information = super().sums(weight)
        if self.rows.average:  # The index v = g'P g is not linear in the parameters: its own second derivative is 2 P.
            information -= 2 * self._summed_variance(weight * self.derivatives.first[1])
        return log_likelihood, gradient, information

    def metric(self, weight: Array) -> Array:
        return super().metric(weight) + self._summed_variance(weight / self.units[0])

    def sensitivity(self, weight: Array) -> Array:
        """Give how the gradient moves with B, then with V, then with the `noisy` rows of the errors' covariance.

        With R = I − K and e the scaled residual,

            dm = R dB D + R dV e − K dN e,    dP = R dV R′ + K dN K′.

        The shape is (sub-blocks, parameters, the number of elements in those three matrices).
        """
        predictors, (_, _, gains, residual, shares) = self.tile.z[:, self.rows.given], self.true
        to_coefficients, to_prior, to_noise = [], [], []

        remainder = np.eye(len(self.rows.terms))[..., None] - gains
        slopes = _times(remainder.swapaxes(1, 2), self.slopes)
        for study in range(len(self.rows.terms)):
            moved = partial(self._moved, remainder[:, :, study], slopes[:, study], weight)
            to_coefficients.append(moved(0, predictors))
            to_prior.append(moved(1, slopes) + moved(0, residual))

        slopes = _times(gains.swapaxes(1, 2), self.slopes)
        for study in self.rows.noisy:
            moved, share = partial(self._moved, gains[:, :, study], slopes[:, study], weight), shares[:, study]
            to_noise.append(moved(1, slopes * share) - moved(0, residual * share))
        return np.concatenate([*to_coefficients, *to_prior, *to_noise], axis=-1)

    def _moved(self, column: Array, slope: Array, weight: Array, index: int, amounts: Array) -> Array:
        """Give the change in the gradient when each row's m (`index` 0) or P g (1) moves by a `column` of R or K.

        It moves by each of some `amounts` of that column, which have shape (sub-blocks, amounts, rows). `slope` is g' ×
        column. The score changes through the index, μ or v, and directly through that index's gradient.
        """
        change = self._zeros(amounts.shape[1])
        if index == 0 or self.rows.average:
            _, first, second = self.derivatives
            amounts = amounts * weight[:, None]
            for (places, values), curvature in zip(self.gradients, second[index], strict=True):
                change[:, places] += matmul(values * (curvature * slope)[:, None], amounts.mT)
            change[:, self.rows.terms] += matmul(column * ((1 + index) * first[index])[:, None], amounts.mT)
        return change


@dataclass(kw_only=True)
class NormalRows:
    """The likelihood of a row whose true values are normal, in one scenario.

    Arrays lead with the batch. A linear model's last parameter is the log of its residual variance.
    """

    average: quadrature.RowAverage | None
    """Averages the outcome's likelihood over the linear predictor. None for a linear model."""
    n_terms: int
    outcome: int
    terms: list[int]
    """Each study's place among the terms."""
    noisy: list[int]
    """The studies whose measures have error."""
    scales: list[int]
    """For each study, the position in z of a row's error standard deviation, or 0."""
    given: list[int]
    """The positions in z on which `means` depends."""
    patterns: Mapping[Pattern, tuple[Array, Array, Array]]
    """By pattern: the loadings of the measures M, which of them are seen, and their share of the errors' covariance."""
    start: Array
    """The parameters at which the search starts."""
    means: Array
    """The loadings of the true values' means B D."""
    prior: Array
    """Their covariance V, given D."""
    noise: Array
    """The covariance of one measurement's errors."""

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        true, x = self._posterior(tile), tile.scratch(self.n_terms)
        x[:] = tile.z[:, : self.n_terms]
        x[:, self.terms] = true.mean
        gradients = [Gradient(slice(self.n_terms), x)]
        mean = gradients[0].at(value) + offset

        slopes = value[:, self.terms, None]
        g = tile.for_panes(self.start)[:, self.terms, None] if self.average is None else slopes
        covariance_with_predictor = _times(true.variance, g)
        variance = np.maximum((g * covariance_with_predictor).sum(axis=1), 0)

        outcome = tile.z[:, self.outcome]
        units: list[Array | float]
        if self.average is None:
            log_dispersion = value[:, -1:]
            derivatives = quadrature.normal(outcome, mean, variance, log_dispersion)
            gradients.append(Gradient(slice(-1, None), tile.z[:, :1]))
            units = [np.exp(log_dispersion) + variance, 1.0]
        else:
            derivatives = self.average(outcome, mean, variance)
            gradients.append(Gradient(self.terms, np.broadcast_to(2 * covariance_with_predictor, true.mean.shape)))
            units = [1.0, np.inf]
        return _NormalFit(derivatives, value.shape[-1], gradients, units, self, tile, slopes, true)

    def _posterior(self, tile: Tile) -> _Posterior:
        """Find the distribution of each row's true values, given all that it holds but its outcome.

        m = B D + V e,    e = (V + N)⁻¹ (M − B D),    P = V − K V,    K = V (V + N)⁻¹
        """
        z = tile.z
        # A pattern that the first pass didn't see is reported when this pass ends.
        measures, seen, share = self.patterns.get(tile.pattern) or next(iter(self.patterns.values()))
        share = share[None, None]
        if any(self.scales):
            scales = z[:, self.scales].mT
            share = share * scales[..., None] * scales[..., None, :]
        prior = tile.for_panes(self.prior)[:, None]
        gains, inverse = gain(prior, tile.for_panes(self.noise)[:, None] * share, seen)
        variance = prior - gains @ prior
        # So far the rows were the second axis, as matrix products need. From here they are the last.
        variance, gains, inverse, share = (each.transpose(0, 2, 3, 1) for each in (variance, gains, inverse, share))
        means = tile.for_panes(self.means)
        scaled_residual = _times(inverse, matmul(measures - means, z))
        return _Posterior(
            matmul(means, z) + matmul(prior[:, 0], scaled_residual), variance, gains, scaled_residual, share
        )


def _start(inputs: Inputs, true: TrueValues) -> Array:
    """Start near regression calibration's answer: the naive linear predictor, regressed on the calibrated terms."""
    model, family, shape = inputs.model, inputs.family, inputs.problems.failed.shape
    selector = np.eye(model.n_terms)[model.prone]
    error_free = inputs.terms * (1 - selector.sum(axis=0))[:, None]
    absent = inputs.absent[0]
    response = model.identity[model.outcome] if family.linear else np.nan_to_num(inputs.naive.value) @ inputs.terms
    designs = {}
    for pattern in inputs.totals.sums:
        design = error_free + selector.T @ true.guesses(pattern)
        designs[pattern] = np.broadcast_to(design, shape + design.shape[-2:])

    def design_in(scenario: int, pattern: Pattern) -> Array:
        return designs[pattern][scenario]

    starts = []
    for scenario in range(shape[0]):
        fit = Regression(inputs.totals, response, partial(design_in, scenario), absent=absent)
        starts.append(join([fit.value, np.log(fit.sse / fit.weight)[:, None]]) if family.linear else fit.value)
    return np.array(starts)


def _row_models(inputs: Inputs, outcome: OutcomeModel, true: TrueValues) -> list[NormalRows]:
    """Make the likelihood of a row in each scenario, with the true values' distribution as it was estimated."""
    model, shape = inputs.model, inputs.problems.failed.shape
    means, prior, noise = (
        np.broadcast_to(matrix, shape + matrix.shape[-2:])
        for matrix in map(evaluate, (true.means, true.covariance, true.noise))
    )
    loaded = np.flatnonzero(np.nan_to_num(means).any(axis=(0, 1, 2))).tolist()
    given = sorted({*model.layouts[0].predictors, *loaded})
    start = _start(inputs, true)
    patterns = {each: (true.measures(each), true.seen(each), true.share(each)) for each in inputs.totals.sums}
    return [
        NormalRows(
            average=outcome.average,
            n_terms=model.n_terms,
            outcome=model.outcome,
            terms=model.prone,
            noisy=true.noisy,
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


def _why_no_maximum(inputs: Inputs, true: TrueValues, scenario: int, member: int) -> str:
    """Say why one fit has no maximum, and how large an error its data allow."""
    names = listed(study.name for study in inputs.model.studies)
    limits = [true.limit(a, scenario, member, outcome=True, exact=inputs.family.linear) for a in true.noisy]
    advice = " ".join(limits) or "Measure more rows, or use regcal."
    return (
        f"The likelihood has no maximum: with this much error, the true {names} would have to predict "
        f"{inputs.model.outcome_name!r} perfectly, which is on the boundary. {advice}"
    )


def objective(inputs: Inputs, outcome: OutcomeModel) -> Objective:
    """Estimate the distribution of the true values, and set up the outcome's likelihood given that."""
    model, true = inputs.model, TrueValues(inputs)
    rows = _row_models(inputs, outcome, true)
    calibrations = true.calibrations()

    def error_model(at: Values) -> Array:
        parts = true.means(at)[..., rows[0].given], true.covariance(at), true.noise(at)[..., true.noisy, :]
        return join([part.reshape(*part.shape[:-2], -1) for part in parts])

    absent = np.broadcast_to(inputs.absent[0], (inputs.totals.batch, model.n_terms))
    n_dispersions = 1 if inputs.family.linear else 0
    return Objective(
        rows=rows,
        start=np.array([row_model.start for row_model in rows]),
        absent=np.pad(absent, [(0, 0), (0, n_dispersions)]),
        error_model=error_model,
        true_values=true,
        unbounded=partial(_why_no_maximum, inputs, true),
        correction=lambda coefficients: calibrations.correction(coefficients, true.guesses, true.slots),
    )
