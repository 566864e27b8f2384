"""Does a validation subset show enough error to say how large the error is?

It may show none, because the substitute was overwritten with the truth, or because errors are rare. Or a few gross
errors may be all that it shows. The size of the errors that it missed is then unknown, so no interval can allow for
them.

Both show in the residuals e of the reference, or the later replicates, on the substitute and the error-free terms. The
number of large errors is about (Σ e²)² / Σ e⁴: that is k if k residuals have one size and all others are 0.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from polars_mecor.checks.check import NO_RESIDUAL, Subject, after
from polars_mecor.errors import FragileEstimateWarning, SuspectDataWarning
from polars_mecor.fitting.components import Loadings, Regression, by_pattern, mapped
from polars_mecor.inference.fitted import Fitted
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, join
from polars_mecor.rows.model import ErrorProne, Pattern
from polars_mecor.rows.sample import Note, note_all
from polars_mecor.rows.tiles import Tile

HEAVY_KURTOSIS = 7
"""Errors with a kurtosis above this are heavy-tailed. The rows over the kurtosis then count the large ones."""
LEAST_LARGE_ERRORS = 5
"""With fewer large errors than this there is a warning, whatever their size."""
LEAST_INFLUENTIAL_ERRORS = 30
"""With fewer than this there is a warning if a typical one is influential."""
INFLUENTIAL_SHARE = 0.02
"""An error is influential if its square is this share of the reference's sum of squares. It then moves the correction
by about that share."""
OUTLYING_SDS = 2
"""If the large errors lie where the true value is this many standard deviations out, they grow with the value."""
MOST_ROWS_FOR_A_PASS = 5000
"""If nothing else reads the rows again, those in memory are gone over for this check only if the subset is so small."""
LEAST_AGREEING_ROWS = 10
"""How many rows must differ from a yes or no's usual value for perfect agreement to be suspect."""


class ErrorsSeen:
    """One study's residuals. Make it before the intervals are found, so both read the rows at once. `warn` after."""

    def __init__(self, subject: Subject, fitted: Fitted, study: ErrorProne) -> None:
        assert study.measures is not None
        self._subject, self._study, self._measures = subject, study, study.measures
        inputs, sample = subject.inputs, study.measures.sample
        self._totals = inputs.samples[sample]
        # An outcome's external data hold its substitute after the intercept, and no terms.
        of_outcome = study.is_external and inputs.model.error_in_outcome
        free = [0] if of_outcome else inputs.model.error_free
        identity = self._totals.layout.identity

        substitute: Loadings = identity[1 if of_outcome else study.entry]
        response: Loadings = identity[self._measures.first]
        if study.kind == "Replicates":
            substitute = subject.first_reading(study)
            response = mapped(substitute, lambda first: first + identity[self._measures.gap])
        elif self._measures.gap is not None:
            response = partial(self._measures.mean, identity)
        design = after(identity[free], substitute)
        absent = join([inputs.absent[sample][:, free], np.zeros(1, bool)])
        patterns = inputs.design(study).patterns
        self._fit = Regression(self._totals, response, design, patterns=patterns, absent=absent)
        self._powers = None if study.discrete else self._start_powers(fitted, substitute, response)

    def _start_powers(
        self, fitted: Fitted, substitute: Loadings, response: Loadings
    ) -> Callable[[], Mapping[int, Array]]:
        """Arrange for the sums of `_add_powers`, and give the function that fetches them."""
        fit = self._fit
        means = fit.products[:, 0, -2:] / fit.weight[:, None]
        sds = np.sqrt(diagonal(fit.products)[:, -2:] / fit.weight[:, None] - means**2)

        centres = means[..., None] * self._totals.layout.identity[0]
        readings = [by_pattern(each, fit.fitted) for each in (substitute, response)]

        def variables(pattern: Pattern) -> Array:
            standardised = (np.array([each[pattern] for each in readings]) - centres) / sds[..., None]
            if self._measures.sum_of_squares is None and self._measures.gap is None:
                standardised[:, 0] = standardised[:, 1]  # A reference is the true value, and needs no second witness.
            return np.concatenate([fit.residual(pattern)[:, None], standardised], axis=1)

        note = partial(_add_powers, {pattern: variables(pattern) for pattern in fit.fitted})
        return sum_over_subset(fitted, self._study, note)

    def warn(self) -> None:
        """Warn of a subset with no error, or with only a few gross ones."""
        fit, variation = self._fit, self._fit.response_variation
        constant = variation <= NO_RESIDUAL * fit.response_squares
        exact = fit.usable & (fit.df >= 3) & ~constant & (fit.sse <= NO_RESIDUAL * variation)
        # If every row is validated, no error has gone unseen.
        partial_subset = self._study.kind != "Validation" or fit.rows < self._totals.pooled().rows
        if (constant | exact).any():
            self._warn_of_one_value(constant & partial_subset)
            step = self._study.scale.step or 1
            significant = not self._study.discrete or variation / fit.weight * fit.rows >= LEAST_AGREEING_ROWS * step**2
            self._warn_of_no_error(exact & significant & partial_subset)
        if self._powers and (sums := self._powers()):
            squares, fourth_powers, outlying = sums[0].T
            n_large = squares**2 / fourth_powers
            if not (heavy := fit.rows > HEAVY_KURTOSIS * n_large).any():
                return
            influential = squares / n_large > INFLUENTIAL_SHARE * variation / fit.weight * fit.rows
            influential &= outlying < OUTLYING_SDS**2 * fourth_powers
            few = n_large < np.where(influential, LEAST_INFLUENTIAL_ERRORS, LEAST_LARGE_ERRORS)
            self._warn_of_gross_errors(heavy & few & fit.usable & ~exact & partial_subset, n_large)

    def _warn_of_one_value(self, constant: Array) -> None:
        """Warn of true values that are all alike, unless they are a yes or no, for which the interval allows."""
        self._subject.inputs.problems.warn(
            FragileEstimateWarning,
            constant & (self._study.scale.kind not in ("yes or no", "category")),
            f"{self._measures.label} has the same value in every validated row{{groups}}, so the subset can't show how "
            "far other rows differ, and the interval may be too narrow. Validate more rows.",
        )

    def _warn_of_no_error(self, exact: Array) -> None:
        study = self._study
        if study.kind == "Replicates":
            found = f"The replicates {self._measures.label} agree exactly in every row that has them"
            cause = "If a reading was copied or carried forward, set the copies to null."
        else:
            found = f"{study.substitute!r} predicts {self._measures.label} exactly in every row that has both"
            cause = "If the substitute was overwritten with the truth in those rows, give its original values."
        rare = "" if study.discrete else " If instead errors are rare, the interval is too narrow: measure more rows."
        self._subject.inputs.problems.warn(
            SuspectDataWarning, exact, f"{found}{{groups}}, so no error is seen, and none is corrected. {cause}{rare}"
        )

    def _warn_of_gross_errors(self, heavy: Array, n_large: Array) -> None:
        study, fit = self._study, self._fit
        remedy = "Measure more rows"
        if study.kind in ("Validation", "Calibration"):
            remedy += ", above all those with an extreme substitute, and say so with probability= or within="
        remedy += ". If the errors grow with the value, take logarithms"

        def words(_: int, group: int) -> str:
            own = group % len(n_large)
            return (
                f"A few gross errors decide the correction of {study.substitute!r}{{groups}}: about "
                f"{max(n_large[own], 1):.0f} of {fit.rows[own]:,.0f} rows hold most of the error that is seen. So few "
                f"can't show how large or how common such errors are, and the interval may be too narrow. {remedy}."
            )

        self._subject.inputs.problems.warn(FragileEstimateWarning, heavy, words, topic=f"gross {study.substitute}")


def start(subject: Subject, fitted: Fitted) -> list[ErrorsSeen]:
    """Start to look at each study that has measures. A Cox model uses only the order of times, so they are left out."""
    inputs = subject.inputs
    studies = [study for study in inputs.model.studies if study.measures and study.entry != inputs.model.time]
    return [ErrorsSeen(subject, fitted, study) for study in studies if inputs.design(study).patterns]


def sum_over_subset(fitted: Fitted, study: ErrorProne, note: Note) -> Callable[[], Mapping[int, Array]]:
    """Have `note` called on a study's subset with no pass of its own, and give the function that fetches its sums."""
    design = fitted.inputs.design(study)
    if design.rows is not None:
        return partial(design.rows.scan, partial(note_all, note))
    n_rows = fitted.inputs.samples[study.sample].pooled(design.patterns).rows
    finish = fitted.beside_next_pass(study.sample, note, design.patterns)
    return partial(finish, bool(n_rows.min() <= MOST_ROWS_FOR_A_PASS))


def _add_powers(variables: Mapping[Pattern, Array], tile: Tile, sums: dict[int, Array]) -> None:
    """Add a block of rows to each group's Σ e², Σ e⁴ and Σ e⁴ min(u², v²), in `sums[0]`, which has shape (groups, 3).

    The `variables` are the residual e, and two standardised readings u and v. The true value is far out if both are.
    Sampling weights are ignored.
    """
    if tile.pattern in variables:
        loadings = variables[tile.pattern]
        e, u, v = (tile.values(loadings) ** 2).swapaxes(0, 1)
        by_pane = np.array([e.sum(axis=1), np.vecdot(e, e), np.vecdot(e * e, np.minimum(u, v))]).T
        np.add.at(sums.setdefault(0, np.zeros((len(loadings), 3))), tile.group, by_pane)
