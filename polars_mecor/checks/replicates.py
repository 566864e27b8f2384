"""Do a person's replicates measure one thing, with errors that are alike?

Let w be the first reading, z the error-free terms, and the *gap* the mean of the later readings less w. The gap should
have a mean of zero, and no slope on the outcome or on z.

But rows may have been repeated for their first reading, which moves the gap by regression to the mean. So fit

    gap = a′z + b w    in the repeated rows,
    w = c′z            in all rows.

In all rows, the gap's coefficients on z are then a + b c. And b = λ − 1 for the attenuation λ, so −b is the share of
w's variance, given z, that is error. The vectors a and c have shape (groups, terms), and b (groups, 1).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.calibration.random_error import mean_share
from polars_mecor.cautions import GROUPS
from polars_mecor.checks import subsets
from polars_mecor.checks.check import (
    MATERIAL,
    SMALLEST_EFFECT,
    Check,
    Contradiction,
    Kind,
    PValueColumn,
    Subject,
    after,
    effect_size,
    of_coefficients,
    sound,
    untested,
    variances,
)
from polars_mecor.checks.differential import DIFFERENTIAL
from polars_mecor.errors import NonRandomSubsetWarning
from polars_mecor.fitting.components import Average, Regression
from polars_mecor.fitting.quantities import Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, diagonal, dot, join
from polars_mecor.rows.model import ErrorProne, Pattern

STANDS_OUT_Z = 3
"""The repeated rows' first readings stand out if their mean is this many standard errors from that of all rows."""
MATERIAL_EXCESS = 0.15
"""By how many standard deviations they must stand out to be worth a warning."""


def _trend_words(found: Contradiction) -> str:
    return (
        f"The replicates of {found.name} drift unevenly{GROUPS}: the later ones differ from the first by an amount "
        f"that depends on another predictor {found.p}, as when a treatment starts between them. That biases that "
        "predictor's coefficient. Subtract from each later reading its mean change given the predictors, or use only "
        "readings from before the change."
    )


def _drift_words(found: Contradiction) -> str:
    return (
        f"The replicates of {found.name} drift{GROUPS}: the later ones have another mean than the first {found.p}, and "
        f"this method takes the difference for error. That moves the estimate by {found.shift}. Use "
        "regcal with no method=, which allows for a shift in its slopes, or subtract each occasion's mean."
    )


def _true_value_words(found: Contradiction) -> str:
    other_method = (
        "With only Replicates, and no interaction or auxiliary=, regcal(method='blup') is much less biased by it."
        if found.method.name in ("regcal", "standard")
        else "It biases regcal with no method= more."
    )
    return (
        f"Rows seem to have been repeated for their true value of {found.name}, or for their outcome{GROUPS} "
        f"{found.p}, as when sicker people are measured more often: their first readings stand out, and the later ones "
        f"don't regress to the mean. That biases this method. {other_method} For no bias, repeat a random sample."
    )


def _counts_words(found: Contradiction) -> str:
    return (
        f"The number of replicates of {found.name} depends on another predictor{GROUPS} {found.p}, as when one site "
        "repeats more. This method takes the numbers as random, so it is biased. Use regcal with no method=, which "
        "doesn't."
    )


def _scatter_words(found: Contradiction) -> str:
    return (
        f"The first and later replicates of {found.name} have unequal error variances{GROUPS} {found.p}, and this "
        f"method pools them. That moves the estimate by {found.shift}. Use regcal with no method=, which doesn't."
    )


def _third_words(found: Contradiction) -> str:
    return (
        f"The rows with a third replicate of {found.name} are not a random sample{GROUPS} {found.p}, as when it is "
        "taken because the first two disagree. That biases this method. Give only the first two. With only Replicates, "
        "and no interaction or auxiliary=, regcal(method='blup') is much less biased by it."
    )


COLUMN = PValueColumn(2, "drift_p_value", "Test of drift between replicates, p")
TREND = Kind("trend", COLUMN, _trend_words)
DRIFT = Kind("drift", COLUMN, _drift_words)
SCATTER = Kind("scatter", COLUMN, _scatter_words)
COUNTS = Kind("counts", subsets.COLUMN, _counts_words, NonRandomSubsetWarning)
THIRD = Kind("third", subsets.COLUMN, _third_words, NonRandomSubsetWarning)
TRUE_VALUE = Kind(
    "true value",
    subsets.COLUMN,
    _true_value_words,
    NonRandomSubsetWarning,
    explains=(DIFFERENTIAL, TREND, DRIFT, SCATTER, THIRD, subsets.OUTCOME, subsets.SUBSTITUTE),
)


def checks(subject: Subject) -> Iterator[Check]:
    """Make, for each study of replicates, those tests of them that its data allow and the method needs."""
    totals = subject.inputs.totals
    for study in subject.inputs.model.studies:
        if study.kind != "Replicates" or study.subset is None or not totals.patterns(*study.subset):
            continue
        gaps = Gaps(subject, study)
        if not study.in_outcome:  # A later reading's error is then in the outcome, where it does no harm.
            yield gaps.differential()
        if len(subject.inputs.model.error_free) > 1:
            yield gaps.trend()
        if len(gaps.repeated) < len(totals.sums):
            yield gaps.true_value()
        if "equal counts" in subject.method.assumes and len(totals.sums) > 1:
            yield gaps.counts()
        if "exchangeable" in subject.method.assumes:
            yield gaps.drift()
            if len(gaps.repeated) < len(totals.sums):
                yield gaps.scatter()
        elif 0 < len(totals.patterns(study.subset[0], 3)) < len(gaps.repeated):
            yield gaps.third()


class Gaps:
    """The tests of one study's replicates."""

    def __init__(self, subject: Subject, study: ErrorProne) -> None:
        assert study.measures is not None and study.measures.gap is not None
        self._subject, self._inputs = subject, subject.inputs
        self._study, self._slot = study, study.measures.slot
        self._first_reading = subject.first_reading(study)
        self._gap = subject.inputs.model.identity[study.measures.gap]
        self.repeated = self._inputs.totals.patterns(self._slot, 2)
        """The patterns with two or more readings."""
        self._gap_fit = self._fit_gap(self.repeated)
        self._first_fit = self._fit_first()

    def _fit_gap(self, patterns: Sequence[Pattern], also: Sequence[Array] = ()) -> Regression:
        """Regress the gap, in some patterns' rows, on the error-free terms, any others, and last the first reading."""
        design = after(self._design(also), self._first_reading)
        return Regression(self._inputs.totals, self._gap, design, patterns=patterns, absent=self._absent(len(also) + 1))

    def _fit_first(self, also: Sequence[Array] = ()) -> Regression:
        """Regress the first reading, in all rows, on the error-free terms and any others."""
        return Regression(self._inputs.totals, self._first_reading, self._design(also), absent=self._absent(len(also)))

    def _design(self, also: Sequence[Array] = ()) -> Array:
        """Give the error-free terms and then some other variables."""
        terms = self._inputs.terms[self._inputs.model.error_free]
        return join([terms, *(variable[..., None, :] for variable in also)], axis=-2)

    def _absent(self, n_others: int) -> Array:
        """Mark what each group lacks of a design that has the error-free terms and then so many other variables."""
        return join([self._inputs.absent[0][:, self._inputs.model.error_free], np.zeros(n_others, bool)])

    def _slopes(
        self, kind: Kind, gap: Regression, first: Regression, places: slice, size: Callable[[], Array]
    ) -> Check:
        """Test that the gap's slopes on some terms are 0 in all rows. A slope's shift is its share of a `size`.

            slope = a + b c,    variance = Var a + 2 c Cov(a, b) + c² Var b + b² Var c

        a and b are the coefficients of `gap` on the term and on the first reading, and c is that of `first` on the
        term. Both results have shape (groups, the terms in `places`).
        """

        def quantity(at: Values) -> Array:
            return (at[gap][..., :-1] + at[gap][..., -1:] * at[first])[..., places]

        b, c = gap.value[:, -1:], first.value
        variance_a, variance_b = diagonal(gap.covariance)[:, :-1], diagonal(gap.covariance)[:, -1:]
        covariance_ab = gap.covariance[:, :-1, -1]
        variance = variance_a + 2 * c * covariance_ab + c**2 * variance_b + b**2 * variances(first)
        value = quantity(Values())
        return Check(
            kind=kind,
            study=self._study,
            value=value,
            quantity=quantity,
            variance=sound(gap, np.where(variance > 0, variance, np.nan)[:, places]),
            df=gap.df,
            shift=lambda: abs(value) / size(),
        )

    def differential(self) -> Check:
        """Test that the gap has no slope on the outcome."""
        outcome = [self._subject.outcome]
        gap, first = self._fit_gap(self.repeated, outcome), self._fit_first(outcome)
        size = partial(effect_size, first.value, first.inverse, first.sse)
        return self._slopes(DIFFERENTIAL, gap, first, slice(-1, None), lambda: size()[:, -1:])

    def trend(self) -> Check:
        """Test that the gap has no slope on any error-free term.

        A gap that depends on a term passes for a difference in the true values, and moves that term's coefficient.
        """
        return self._slopes(TREND, self._gap_fit, self._first_fit, slice(1, None), self._trend_sizes)

    def _trend_sizes(self) -> Array:
        """Give the gap's slope on each error-free term that would move that term's coefficient by its own size."""
        subject, first = self._subject, self._first_fit
        terms = self._inputs.model.error_free[1:]
        # Outside the linear model, the linear predictor is taken to have a variance of 1.
        sum_of_squares = subject.naive.sse if subject.family.linear else first.weight
        smallest = SMALLEST_EFFECT * np.sqrt(sum_of_squares[:, None] * diagonal(first.inverse)[:, 1:])
        effect = np.maximum(abs(subject.coefficients[..., terms]), smallest)
        size = effect / abs(subject.coefficients[..., [self._study.entry]])
        return np.nan_to_num(size, nan=np.inf).min(axis=0)

    @property
    def _counts(self) -> Array:
        """The number of readings in each of the repeated patterns."""
        return np.array([pattern[self._slot] for pattern in self.repeated], dtype=float)

    def _mean_in_repeated(self, by_pattern: Array) -> Array:
        """Average over each group's repeated rows a number that depends only on their pattern, such as their count."""
        totals = self._inputs.totals
        weights = np.array([totals.sums[pattern].weight for pattern in self.repeated])
        return by_pattern @ weights / totals.pooled(self.repeated).weight

    @property
    def _true_variance(self) -> Array:
        """Var(x | z) = (1 + b) Var(w | z) for the true value x, kept above 0. The shape is (groups,)."""
        return np.maximum((1 + self._gap_fit.value[:, -1]) * self._first_fit.sse / self._first_fit.weight, 1e-300)

    def drift(self) -> Check:
        """Test that the gap's mean δ is 0 in all rows.

            δ = a′z̄ + b w̄,    where z̄ and w̄ are the means of all rows.

        With k readings, a drift adds δ² / k to the variance within people, and so takes from that of the true values.
        """
        inputs, gap, first = self._inputs, self._gap_fit, self._first_fit
        means = Average(inputs.totals, after(self._design(), self._first_reading), inputs.terms[:1])

        def quantity(at: Values) -> Array:
            return dot(at[gap], at[means])[..., None]

        value = quantity(Values())
        variance_of_mean = first.sse / first.weight / first.rows
        variance = dot(means.value, apply(gap.covariance, means.value)) + gap.value[:, -1] ** 2 * variance_of_mean
        share = mean_share(inputs.totals, self._slot) / self._mean_in_repeated(self._counts)
        return Check(
            kind=DRIFT,
            study=self._study,
            value=value,
            quantity=quantity,
            variance=sound(gap, variance)[:, None],
            df=gap.df,
            shift=lambda: value**2 * (share / self._true_variance)[:, None],
        )

    def true_value(self) -> Check:
        """Test that rows were not repeated for their true value, as when sicker people are measured more often.

        Their first readings then stand out, and the later ones don't regress to the mean as they would if the rows had
        been chosen for that reading. That looks like a drift, and is tested as one, but the gap's own mean is near 0.
        """
        first, inside = self._first_fit, self._inputs.totals.pooled(self.repeated)
        sums = self._inputs.totals.sums
        excess = sum(dot(sums[pattern].sum(), first.residual(pattern)) for pattern in self.repeated)
        excess = abs(excess) / inside.weight / np.sqrt(first.sse / first.weight)  # In standard deviations.
        stands_out = excess > STANDS_OUT_Z / np.sqrt(inside.effective_rows)
        if not stands_out.any():
            return untested(TRUE_VALUE, self._study, len(stands_out))
        drift = self.drift()
        mean_gap = inside.means() @ self._gap
        suspect = stands_out & (abs(mean_gap) < abs(drift.value[:, 0]) / 2)
        return replace(
            drift,
            kind=TRUE_VALUE,
            variance=np.where(suspect[:, None], drift.variance, np.nan),
            shift=lambda: excess[:, None] * MATERIAL / MATERIAL_EXCESS,
        )

    def counts(self) -> Check:
        """Test that the number of readings has no slope on any error-free term, such as the site."""
        inputs, first, one = self._inputs, self._first_fit, self._inputs.terms[0]
        terms = self._design()
        fit = Regression(inputs.totals, lambda pattern: pattern[self._slot] * one, terms, absent=self._absent(0))

        def shift() -> Array:
            """Give the counts' relative variation along each term, times that term's correlation with the readings."""
            along_term = 1 / diagonal(fit.inverse)[:, 1:]
            variation = abs(fit.value[:, 1:]) * np.sqrt(along_term * fit.weight[:, None]) / fit.products[:, :1, -1]
            explained = first.value[:, 1:] ** 2 * along_term
            return variation * np.sqrt(explained / (explained + first.sse[:, None]))

        return of_coefficients(COUNTS, self._study, fit, list(range(1, len(terms))), shift)

    def scatter(self) -> Check:
        """Test that the first reading and the later ones have the same error variance, σ₁² = σ₂². With k readings,

            σ₁² = −b Var(w | z),    Var(gap | z, w) = (1 + b) σ₁² + σ₂² / (k − 1).

        The statistic is σ₂² − σ₁², with shape (groups, 1). If the two differ, their pooled value is wrong for the rows
        that have only a first reading.
        """
        inputs, gap, first = self._inputs, self._gap_fit, self._first_fit
        gap_variance, first_variance = (
            inputs.residual_variance(fit, lost=(fit.rows - fit.df)[:, None]) for fit in (gap, first)
        )
        later_share = self._mean_in_repeated(1 / (self._counts - 1))[:, None]

        def quantity(at: Values) -> Array:
            slope = at[gap][..., -1:]
            first_error = -slope * at[first_variance]
            later_error = (at[gap_variance] - first_error * (1 + slope)) / later_share
            return later_error - first_error

        value = quantity(Values())
        # The variance is that of normal errors, from the gap's residual variance and from its slope.
        by_slope = first_variance.value * (1 + 2 * gap.value[:, -1:] + later_share)
        variance = (2 * gap_variance.value**2 / gap.df[:, None] + by_slope**2 * variances(gap)[:, -1:]) / later_share**2
        share = (1 - gap.weight / first.weight) * (1 - 1 / self._mean_in_repeated(self._counts))
        return Check(
            kind=SCATTER,
            study=self._study,
            value=value,
            quantity=quantity,
            variance=variance,
            df=gap.df,
            shift=lambda: abs(value) * (share / self._true_variance)[:, None],
            rough=True,
        )

    def third(self) -> Check:
        """Test that the gap has the same slope on the first reading in rows with two readings as in those with more.

        If a third reading is taken when two disagree, the mean of the later ones depends on the first's error.
        """
        with_third = self._inputs.totals.patterns(self._slot, 3)
        two = self._fit_gap([pattern for pattern in self.repeated if pattern not in with_third])
        three = self._fit_gap(with_third)

        def quantity(at: Values) -> Array:
            return (at[three] - at[two])[..., -1:]

        value = quantity(Values())
        share = np.minimum(two.weight, three.weight) / self._gap_fit.weight / 2
        return Check(
            kind=THIRD,
            study=self._study,
            value=value,
            quantity=quantity,
            variance=(variances(two) + variances(three))[:, -1:],
            df=np.minimum(two.df, three.df),
            shift=lambda: abs(value) * (share / abs(1 + self._gap_fit.value[:, -1]))[:, None],
        )
