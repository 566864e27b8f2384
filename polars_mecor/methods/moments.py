"""The method of moments for an error-prone outcome (Buonaccorsi 2010; Nab et al. 2021).

If E[Y* | Y] = θ₀ + θ₁ Y, the naive slopes are θ₁ times the true ones and the naive intercept is θ₀ + θ₁ β₀. With
differential error each arm has its own θ, and each arm's mean is corrected by it.

- The estimator: `estimate`, with θ from `OutcomeError`. `efficient` pools it with the subset's own fit.
- Its uncertainty: the shared kinds of `inference/`, and `regcal/efficient.py` for the pooled estimate.
- Its warnings: the shared tests of `checks/`, above all `checks/differential.py`.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_mecor.calibration.calibrate import deattenuated
from polars_mecor.contract import Correction, ErrorModel, Job, Method, Strength, linear
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values, evaluate
from polars_mecor.methods.regcal.efficient import PooledVariance, pooled
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import join
from polars_mecor.rows.model import ErrorProne, Pattern

INTERCEPT = np.array([1.0, 0.0])
"""Picks θ₀ from (θ₀, θ₁)."""

SLOPE = np.array([0.0, 1.0])


@dataclass
class Line:
    """An error model (θ₀, θ₁), with both outcomes measured from their origins."""

    theta: Quantity
    fit: Regression | None = None
    """The regression behind it. None if it was assumed."""


class OutcomeError:
    """The outcome's error model: one line, or one for each arm."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._study = study = inputs.model.studies[0]
        inputs.check_model()
        if study.measures is None:
            self._lines = _assumed(inputs, study)
            self._true_origin = np.zeros(1)
        else:
            arms = [None] if study.arm_slot is None else [0, 1]
            self._lines = [_fitted(inputs, study, arm) for arm in arms]
            self._true_origin = inputs.samples[study.measures.sample].origin[:, study.measures.first]
        if study.arm_slot is not None:
            _allow_for_arms(inputs, study, [line.fit for line in self._lines if line.fit])
        for line in self._lines:
            slope = evaluate(line.theta)[..., 1]
            inputs.problems.flag(
                ~(abs(slope) > 0) | ~np.isfinite(slope),
                f"The slope of {study.substitute!r} on the true outcome is 0 or undefined, so there is no correction. "
                "Check the error model, and that both measures vary.",
            )

    def coefficients(self, at: Values) -> Array:
        """Correct the naive coefficients. With two arms, correct each arm's mean and take their difference."""
        naive, thetas = at[self._inputs.naive], [line.theta(at) for line in self._lines]
        if len(thetas) == 1:
            return (naive - thetas[0][..., :1] * np.eye(naive.shape[-1])[0]) / thetas[0][..., 1:]
        means = naive[..., :1], naive[..., :1] + naive[..., 1:]
        control, treated = ((mean - theta[..., :1]) / theta[..., 1:] for mean, theta in zip(means, thetas, strict=True))
        return join([control, treated - control])

    def correction(self, coefficients: Quantity) -> Correction:
        """Put centred coefficients, and the error model, into the user's units."""
        arm_slot = self._study.arm_slot
        error = ErrorModel(
            strengths=[self._strength(arm, line) for arm, line in enumerate(self._lines)],
            coefficients=self._uncentred_lines,
            calibrated=self._calibrated,
            slots=() if arm_slot is None else (arm_slot,),
        )
        uncentred = self._inputs.uncentred(coefficients, outcome=self._true_origin)
        return Correction(coefficients=uncentred, naive=self._inputs.uncorrected, error=error)

    def _uncentred_lines(self, at: Values) -> Array:
        """Give (θ₀, θ₁) in the user's units, and then any second arm's difference in each."""
        measured_origin = self._inputs.totals.origin[:, self._study.entry, None]
        true_origin = self._true_origin[:, None]
        thetas = (line.theta(at) for line in self._lines)
        first, *others = (theta + (measured_origin - theta[..., 1:] * true_origin) * INTERCEPT for theta in thetas)
        return join([first, *(other - first for other in others)])

    def _calibrated(self, pattern: Pattern) -> Array:
        """Give the corrected outcome (Y* − θ₀) / θ₁, as a variable in the user's units."""
        study, identity = self._study, self._inputs.model.identity
        arm = 0 if study.arm_slot is None else pattern[study.arm_slot]
        theta = evaluate(self._lines[arm].theta)
        centred = (identity[study.entry] - theta[..., :1] * identity[0]) / theta[..., 1:]
        return (centred + self._true_origin[:, None] * identity[0])[..., None, :]

    def _strength(self, arm: int, line: Line) -> Strength:
        """Give one line's slope θ₁, with its F test if it was fitted."""
        study = self._study
        label = study.substitute
        if study.arm_slot is not None:
            label += f" where {self._inputs.model.terms[1]} is {arm}"
        if line.fit:
            f_statistic, df = line.fit.f_statistic(SLOPE), line.fit.df
        else:
            f_statistic, df = np.full(1, np.nan), np.full(1, np.nan)
        return Strength(study, label, lambda at: line.theta(at)[..., 1:], f_statistic, df)


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Fit or look up the outcome's error model, and correct the naive coefficients by it."""
    error = OutcomeError(inputs)
    return error.correction(error.coefficients)


def efficient(inputs: Inputs, job: Job) -> Correction:
    """Pool the method of moments with the subset's own fit of the unbiased outcome on the terms."""
    model, study = inputs.model, inputs.model.studies[0]
    assert study.measures is not None
    error = OutcomeError(inputs)
    direct = inputs.regress(partial(study.measures.mean, model.identity), inputs.terms, model.terms, subset=(study, 1))
    correction = error.correction(pooled(inputs, error.coefficients, lambda at: at[direct]))
    return replace(correction, variance=PooledVariance(direct.fitted))


def _fitted(inputs: Inputs, study: ErrorProne, arm: int | None) -> Line:
    """Regress the substitute on its unbiased measure, in the subset or the external data, within any one arm."""
    measures = study.measures
    assert measures is not None
    identity = inputs.model.layouts[measures.sample].identity
    substitute = 1 if study.is_external else study.entry  # External data have no terms before it.

    def regress(response: Array, least: int) -> Regression:
        design, names = identity[[0, measures.first]], ["Intercept", study.name]
        return inputs.regress(response, design, names, subset=(study, least), absent=np.zeros((1, 2), bool), arm=arm)

    fit = regress(identity[substitute], 1)
    if study.scale.step is not None:
        fit.unseen = study.scale.step * abs(fit.value[:, 1])
    if measures.gap is not None:
        # A replicate has random error of its own, which attenuates θ₁. Regression calibration undoes that.
        calibration = regress(measures.later(identity), 2)
        return Line(lambda at: deattenuated(at[fit], at[calibration][..., None, :], [1]), fit)
    shift = inputs.samples[measures.sample].origin[:, substitute] - inputs.totals.origin[:, study.entry]
    return Line(lambda at: at[fit] + shift[:, None] * INTERCEPT, fit)


def _assumed(inputs: Inputs, study: ErrorProne) -> list[Line]:
    """Make lines of assumed coefficients: the intercept and slope, then any second arm's difference in each."""
    given, shift = inputs.given(study), inputs.totals.origin[:, study.entry, None] * INTERCEPT
    lines = [
        Line(lambda at: at[given][..., :2] - shift),
        Line(lambda at: at[given][..., :2] + at[given][..., 2:] - shift),
    ]
    return lines[: given.value.shape[-1] // 2]


def _allow_for_arms(inputs: Inputs, study: ErrorProne, fits: list[Regression]) -> None:
    """Set the model-based covariances: HC3 for the naive fit, and one residual variance for both error models."""
    assert study.arm_slot is not None
    variances = []
    for arm in (0, 1):
        sums = inputs.totals.pooled(pattern for pattern in inputs.totals.sums if pattern[study.arm_slot] == arm)
        inputs.problems.flag(
            sums.rows < 2, f"Differential error needs two or more rows at each level of {inputs.model.terms[1]!r}."
        )
        squares = sums.products[:, study.entry, study.entry] - sums.sum(study.entry) ** 2 / sums.weight
        variances.append((squares / sums.weight * sums.rows / (sums.rows - 1) ** 2)[:, None, None])
    inputs.naive.covariance = variances[0] * np.array([[1, -1], [-1, 1]]) + variances[1] * np.diag([0, 1])
    if study.kind != "Calibration":
        for fit in fits:
            fit.covariance = fit.inverse * ((fits[0].sse + fits[1].sse) / (fits[0].df + fits[1].df))[:, None, None]


METHODS = [
    Method(
        name="standard",
        verb="moments",
        title="Standard method of moments",
        estimate=estimate,
        outcomes=("Validation", "Calibration", "External", "AssumedModel"),
        families=linear,
        features=frozenset({"differential", "selection"}),
        inference=("sandwich", "delta", "zerovar", "fieller", "bootstrap"),
        assumes=frozenset({"nondifferential", "representative"}),
    ),
    Method(
        name="efficient",
        verb="moments",
        title="Efficient method of moments",
        estimate=efficient,
        outcomes=("Validation", "Calibration"),
        families=linear,
        features=frozenset({"differential"}),
        assumes=frozenset({"nondifferential", "representative"}),
    ),
]
