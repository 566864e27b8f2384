"""The estimating equations that refine regression calibration.

Throughout, t is a row's terms as measured, X the same with true values, β* the fit of the outcome on t, μ the outcome's
mean at a linear predictor, and h its derivative. Sums over the subset V are weighted by 1 / chance.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from polars_mecor.fitting.equations import AtValue, Equations, Rows, Variables
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, combine
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.model import Pattern


@dataclass
class Chances:
    """The chances with which the subset's rows were drawn."""

    root_weight: Mapping[Pattern, Array]
    """1 / √chance as a variable, from the subset's design. It is 0 outside the subset."""
    log_odds: Array | None = None
    """If the chances were estimated from the predictors, the log odds against being drawn, as a variable."""

    def inverse(self, rows: Rows) -> Array:
        """Give each row's 1 / chance."""
        inverse = rows.values(self.root_weight)[:, 0] ** 2
        return inverse if self.log_odds is None else inverse * (1 + np.exp(rows.values(self.log_odds)[:, 0]))


@dataclass
class Errors:
    """How each study's error enters the terms: in its own term, and times a modifier in each of its interactions."""

    terms: list[int]
    """The terms that hold error."""
    study: Array
    """For each of those, the number of its study."""
    factors: Array | None
    """For each, what multiplies the error, as a variable. None if that is 1 for all."""

    def factor_values(self, rows: Rows) -> Array:
        """Give the factors in some rows."""
        return np.ones((1, len(self.terms), 1)) if self.factors is None else rows.values(self.factors)

    def by_study(self, values: Array) -> Array:
        """Add up values for each term that holds error, along the second axis, by study."""
        return np.eye(self.study.max() + 1)[:, self.study] @ values


@dataclass(kw_only=True)
class MatchedMeans(Equations):
    """Give the subset's true values the same fitted means as its substitutes have:

        Σ_V t [μ(β*′t) − μ(β′X)] = 0.

    The naive fit makes Σ t μ(β*′t) equal to Σ t y. If the error is nondifferential, Σ t μ(β′X) has that mean too. In a
    Cox model or matched sets, the sum is over the events, of the mean of t among the subset's rows at risk.

    For counts, μ(β*′t) is moved towards the row's own y, which has the same mean. The estimate is most precise if it
    goes as far as the share of y's variance about the naive fit that the true value explains. That leans more
    on the subset being random, so it is done only where the share is large.

    To first order that is a calibration weighted as the outcome model weights its rows:

        Σ_V h t (β*′t − β′X) = 0,

    in which any unbiased measure can stand for the true value. Where rows are compared, h t is centred within the
    risk sets of all rows. α is β*, followed by the calibration of each study that has no measures.
    """

    exact: Array
    """Marks the batch members that get the first equations. The others get the second."""
    towards_outcome: Array
    """How far each batch member's fitted counts are moved, as a share."""
    chances: Chances
    instruments: Array
    """t as variables, centred within any fixed effects."""
    terms: Array
    naive: Array
    """β*, with shape (batch, terms)."""
    errors: Errors
    true: Variables
    """Each study's true value or measure, less its origin. One that has neither gives its calibrated value."""
    rest: Array
    """What X is where those are all 0, as variables."""
    calibrated: list[int]
    """The studies that give their calibrated value."""
    predictors: Array
    """The terms as measured and any auxiliary variables, on which those are calibrated."""

    def on(self, rows: Rows) -> Callable[[Array], AtValue]:
        inverse_chance, factors = self.chances.inverse(rows), self.errors.factor_values(rows)
        # A calibrated term has an intercept for each stratum, which was fitted to the subset's own true values. It
        # would bias these sums, so t is centred.
        t, x = rows.within_strata(self.terms), rows.values(self.rest)
        x[:, self.errors.terms] += rows.values(self.true)[:, self.errors.study] * factors
        naive = rows.own(self.naive)
        if rows.own(self.exact).all():
            inside, instruments = (
                inverse_chance > 0,
                t if self.instruments is self.terms else rows.values(self.instruments),
            )
            t, x = (rows.less_strata(each, self.predictors, rows.weight * inverse_chance) for each in (t, x))
            as_measured, sensitivity = rows.scored(instruments, combine(naive, t) * inside, inverse_chance)[:2]
            on_fitted = 1 - rows.own(self.towards_outcome)[:, None, None]
            in_naive = matmul(sensitivity, t.mT) * on_fitted
            as_measured *= on_fitted

            def exactly(value: Array) -> AtValue:
                true = rows.scored(instruments, combine(value, x) * inside, inverse_chance)
                return AtValue(
                    np.subtract(true.score, as_measured, out=true.score),
                    lambda: (matmul(true.sensitivity, x.mT), in_naive),
                    (true.sensitivity, x),
                )

            return exactly

        scored = rows.in_cohort(self.instruments, combine(self.naive, self.terms)[:, None])
        h = scored.curvature * inverse_chance
        instruments = scored.sensitivity / np.where(scored.curvature > 0, scored.curvature, np.inf)[:, None]
        t, x, instruments = (rows.less_strata(each, self.predictors, h) for each in (t, x, instruments))
        weighted = instruments * h[:, None]

        def to_first_order(value: Array) -> AtValue:
            def derivatives() -> tuple[Array, Array]:
                slopes = self.errors.by_study(value[:, self.errors.terms, None] * factors)
                of_calibrations = [-slopes[:, [a]] * rows.values(self.predictors) for a in self.calibrated]
                return matmul(weighted, x.mT), matmul(weighted, np.concatenate([t, *of_calibrations], axis=1).mT)

            return AtValue(weighted * (combine(naive, t) - combine(value, x))[:, None], derivatives, (weighted, x))

        return to_first_order


@dataclass(kw_only=True)
class CorrectedScore(Equations):
    """Score equations whose mean is 0 if the errors are normal, however the true values are distributed.

    Let a row's terms have the error covariance Σ, and let s = Σ β and v = β′ Σ β. The equations are

        logistic   Σ (t + (y − 1) s) [y − μ(β′t + (y − ½) v)] = 0      (Stefanski and Carroll 1987),
        Poisson    Σ (t − s) [y − μ(β′t − ½ v)] + y s = 0              (Nakamura 1990).

    The first serves for matched sets too (McShane and others 2001). Both have the form
    Σ (t + (κ − ½) s) [y − μ(β′t + κ v)] + ρ s. α is the covariance of the studies' errors.
    """

    conditional: bool
    """Whether the model is logistic."""
    terms: Array
    errors: Errors
    covariance: Array
    """α, with shape (batch, studies, studies)."""

    def on(self, rows: Rows) -> Callable[[Array], AtValue]:
        y, weight, prone = rows.outcome, rows.weight, self.errors.terms
        t = rows.less_strata(rows.values(self.terms), self.terms, weight)
        factors, covariance = self.errors.factor_values(rows), rows.own(self.covariance)
        kappa = y - 0.5 if self.conditional else np.full((1, 1), -0.5)

        def at_value(value: Array) -> AtValue:
            slopes, s, v = _shifts(self.errors, factors, covariance, value)
            instruments, in_predictor = t.copy(), t.copy()
            instruments[:, prone] += (kappa - 0.5)[:, None] * s
            in_predictor[:, prone] += 2 * kappa[:, None] * s
            score, sensitivity, residual, _ = rows.scored(instruments, combine(value, t) + kappa * v)
            of_s = (kappa - 0.5) * residual * weight
            if not self.conditional:
                score[:, prone] += (y * weight)[:, None] * s
                of_s += y * weight

            def derivatives() -> tuple[Array, Array]:
                in_beta, in_alpha = _through_shift(self.errors, factors, covariance, slopes, of_s, t.shape[1])
                pairs = (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1, slopes.shape[-1])
                in_alpha -= matmul(sensitivity, (pairs * kappa[:, None] * np.ones_like(y)[:, None]).mT)
                return matmul(sensitivity, in_predictor.mT) - in_beta, in_alpha

            return AtValue(score, derivatives, (sensitivity, in_predictor))

        return at_value


@dataclass(kw_only=True)
class WeightedVariances(Equations):
    """Correct for assumed variances in a Cox model, with the calibration weighted as the risk sets weight the rows:

        Σ h t [(β* − β)′ t + ½ β*′ s] + Σ h s = 0,

    where h t is centred within the risk sets, and s is as in `CorrectedScore`. β*′ s is about the variance of the true
    linear predictor given t, which raises the hazard more in some rows than in others.
    α is β*, then the errors' covariance.
    """

    terms: Array
    naive: Array
    errors: Errors
    covariance: Array

    def on(self, rows: Rows) -> Callable[[Array], AtValue]:
        scored = rows.in_cohort(self.terms, combine(self.naive, self.terms)[:, None])
        weighted, curvature = scored.sensitivity, scored.curvature
        t = rows.less_strata(rows.values(self.terms), self.terms, rows.weight)
        factors, covariance = self.errors.factor_values(rows), rows.own(self.covariance)
        naive, prone = rows.own(self.naive), self.errors.terms
        naive_slopes, naive_s, _ = _shifts(self.errors, factors, covariance, naive)

        def through_predictor(shift: Array) -> Array:
            shifted = t.copy()
            shifted[:, prone] += shift / 2
            return matmul(weighted, shifted.mT)

        def at_value(value: Array) -> AtValue:
            slopes, s, _ = _shifts(self.errors, factors, covariance, value)
            score = weighted * (combine(naive - value, t) + (naive[:, prone, None] * s).sum(axis=1) / 2)[:, None]
            score[:, prone] += curvature[:, None] * s
            in_beta, in_alpha = _through_shift(self.errors, factors, covariance, slopes, curvature, t.shape[1])
            pairs = (naive_slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1, slopes.shape[-1])
            in_alpha += matmul(weighted, (pairs / 2 * np.ones_like(curvature)).mT)
            in_earlier = np.concatenate([through_predictor(s), in_alpha], axis=-1)
            return AtValue(score, lambda: (through_predictor(-naive_s) - in_beta, in_earlier))

        return at_value


def _shifts(errors: Errors, factors: Array, covariance: Array, value: Array) -> tuple[Array, Array, Array]:
    """Give each row's slope b in each study's error, its s = Σ β in the terms that hold error, and its v = β′ Σ β."""
    slopes = errors.by_study(value[:, errors.terms, None] * factors)
    of_errors = covariance @ slopes
    return slopes, factors * of_errors[:, errors.study], (slopes * of_errors).sum(axis=1)


def _through_shift(
    errors: Errors, factors: Array, covariance: Array, slopes: Array, weight: Array, n_terms: int
) -> tuple[Array, Array]:
    """Give the derivatives of Σ weight × s in β and in the errors' covariance, for weights that don't move."""
    if factors.shape[-1] == 1:
        weight = weight.sum(axis=-1, keepdims=True)  # All the rows of a set have the same s.
    weighted, placed = factors * weight[:, None], np.eye(n_terms)[:, errors.terms]
    in_beta = matmul(weighted, factors.mT) * covariance[:, errors.study][..., errors.study]
    owner = np.eye(covariance.shape[-1])[errors.study]
    in_alpha = owner[:, :, None] * matmul(weighted, slopes.mT)[:, :, None]
    return placed @ in_beta @ placed.T, placed @ in_alpha.reshape(*in_alpha.shape[:2], -1)


@dataclass(kw_only=True)
class WeightedMoments(Equations):
    """The means θ of the products of some variables a and b, with rows weighted by h: Σ h (a b − θ) = 0.

    Where rows are compared, h a is centred within their sets, so that θ is the covariance within those.
    """

    left: Array
    right: Variables
    predictor: Array
    """The linear predictor at which h is taken, as a variable."""
    chances: Chances | None = None
    by_skew: Array | None = None
    """In a logistic model, variables that follow b once they are multiplied by h′ / h = 1 − 2μ."""

    def on(self, rows: Rows) -> Callable[[Array], AtValue]:
        inverse_chance = self.chances.inverse(rows) if self.chances else np.ones((1, 1))
        scored = rows.in_cohort(self.left, self.predictor)
        right = rows.less_strata(rows.values(self.right), self.left, rows.weight * inverse_chance)
        if self.by_skew is not None:
            skew = 1 - 2 * (rows.outcome - scored.residual)
            right = np.concatenate([right, rows.values(self.by_skew) * skew[:, None]], axis=1)
        products = (scored.sensitivity * inverse_chance[:, None])[:, :, None] * right[:, None]
        products = products.reshape(len(products), -1, products.shape[-1])
        total = (scored.curvature * inverse_chance)[:, None]
        jacobian = total.sum(axis=-1, keepdims=True) * np.eye(products.shape[1])
        return lambda value: AtValue(products - value[..., None] * total, lambda: (jacobian, jacobian[..., :0]))


@dataclass(kw_only=True)
class Balance(Equations):
    """The log odds γ′z against being in the subset, for error-free terms z, that make it stand for the other rows:

    Σ_(not V) z − Σ_V z exp(γ′z) = 0      (Graham, Pinto and Egel 2012).
    """

    terms: Array
    inside: Mapping[Pattern, Array]
    """The variable that is 1 in the subset."""

    def on(self, rows: Rows) -> Callable[[Array], AtValue]:
        z, inside = rows.values(self.terms), rows.values(self.inside)[:, 0]

        def at_value(value: Array) -> AtValue:
            stands_for = inside * np.exp(apply(z.mT, value)) * rows.weight
            jacobian = matmul(z * stands_for[:, None], z.mT)
            return AtValue(
                z * ((1 - inside) * rows.weight - stands_for)[:, None], lambda: (jacobian, jacobian[..., :0])
            )

        return at_value
