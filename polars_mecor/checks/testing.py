"""Run the tests of assumptions, and decide which call for a warning.

A warning needs a departure that is both material and significant, at a level shared between all the tests and groups.

Each test starts with a model-based variance. A robust (sandwich) one allows for clusters, weights and heavy tails, but
needs the rows. So it is found only if the p-value will be shown or may end in a warning. Data that don't fit in memory
are not read again for it: it is then found only if the intervals read them anyway.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri, stdtr

from polars_mecor.cautions import Caution
from polars_mecor.checks import (
    approximation,
    assumed,
    auxiliary,
    covariance,
    differential,
    errors_seen,
    external,
    filled,
    follow_up,
    location,
    replicates,
    subsets,
)
from polars_mecor.checks.check import MATERIAL, Check, Contradiction, Kind, PValueColumn, Subject
from polars_mecor.contract import Method
from polars_mecor.errors import roughly
from polars_mecor.fitting.quantities import Component, Linearised, Values
from polars_mecor.inference.clusters.design import Clusters, RowValues, add_by_cluster
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, join
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.model import ErrorProne, Model
from polars_mecor.rows.sample import Sample, note_all
from polars_mecor.rows.tiles import Tile

TESTS = (differential, replicates, subsets, external, location, auxiliary, assumed)
"""The files of tests, in the order of their warnings. Each has a function `checks` and a `COLUMN` of p-values."""
COLUMNS: list[PValueColumn] = sorted({module.COLUMN for module in TESTS})
FAMILYWISE_ALPHA = 0.01
"""The chance of any false warning, shared between all the tests and groups."""
LEAST_SIGNIFICANT_Z = -ndtri(FAMILYWISE_ALPHA / 2)
"""No smaller t statistic is significant, whatever its degrees of freedom and its share of that level."""
DIFFERENTIAL_SHARE = 0.75
"""The share of the level for the tests of differential error, which does the most harm for the least evidence."""
ROUGH_VARIANCE_FACTOR = 4
"""A model-based variance that is marked `rough` is taken to be right within this factor."""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One test's result. Arrays have a value for each group, or NaN if it is neither shown nor near a warning."""

    kind: Kind
    study: ErrorProne
    p_value: Array
    """The smallest p-value of the test's statistics, times their number (Bonferroni)."""
    shift: Array
    """About how far the most significant material departure would move the estimate, as a share of it."""
    material_p: Array
    """The p-value from only those statistics whose departure is material."""
    tested: Array
    """Marks the groups in which the test was possible."""
    quoted: Array | None = None
    """Any numbers that its warning quotes, with a row for each group."""
    warns: bool


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The results of all a fit's tests."""

    tests: Sequence[Finding]
    bias: Array
    """The bias of a textbook regression calibration, as a share, with shape (scenario, group, study or 1)."""

    def contradicted(self, finding: Finding) -> Array:
        """Mark the groups in which a test found a departure that is both material and significant."""
        tested = [(each.kind, each.tested) for each in self.tests if each.warns]
        return finding.material_p < _level(finding.kind, tested)

    def p_value(self, study: ErrorProne, column: PValueColumn) -> Array:
        """Combine a study's tests in one column by Bonferroni's rule, into a p-value for each group."""
        tests = [test for test in self.tests if test.study.entry == study.entry and test.kind.column == column]
        # The column of NaN gives the result a shape even if there is no such test.
        return _bonferroni(join([np.full((1, 1), np.nan), *(test.p_value[:, None] for test in tests)]))

    def cautions(self, model: Model, method: Method, verbs: Callable[[], Collection[str]]) -> Iterator[Caution]:
        """Give a caution for each failed test, unless an earlier one of its study explains the failure.

        `verbs` gives those that could fit the same model.
        """

        def words(test: Finding, _: int, group: int) -> str:
            p = test.p_value[group % len(test.p_value)]
            found = Contradiction(
                study=test.study,
                name=repr(test.study.substitute),
                p=f"(p = {p:.1g})" if p >= 1e-10 else "(p < 1e-10)",
                shift=roughly(test.shift[group % len(test.shift)]),
                quoted=[] if test.quoted is None else test.quoted[group % len(test.quoted)].tolist(),
                model=model,
                method=method,
                verbs=verbs,
            )
            return test.kind.words(found)

        explained: dict[tuple[int, Kind], Array] = {}
        # Repeating rows for their true value explains most other failures, so that test comes first.
        suspects = [test for test in self.tests if test.warns and (test.material_p < FAMILYWISE_ALPHA).any()]
        for test in sorted(suspects, key=lambda test: test.kind != replicates.TRUE_VALUE):
            bad = self.contradicted(test) & ~explained.get((test.study.entry, test.kind), np.False_)
            if bad.any():
                for kind in (test.kind, *test.kind.explains):
                    explained[test.study.entry, kind] = bad | explained.get((test.study.entry, kind), np.False_)
                yield Caution.of(test.kind.category, partial(words, test), bad, topic=test.kind.name)


class Tests:
    """A fit's tests. Start them before its intervals are found, so both read the rows at once. Get `findings` after."""

    def __init__(self, subject: Subject, fitted: Fitted) -> None:
        self._subject, self._samples = subject, fitted.samples
        self._checks = [check for module in TESTS for check in module.checks(subject) if check.variance.shape[1]]
        self._tested = [np.isfinite(check.variance).any(axis=1) for check in self._checks]
        self._wanted = {
            j
            for j, check in enumerate(self._checks)
            if self._tested[j].any() and (subject.job.detailed or self._suspect(check))
        }
        """The numbers of the checks that will be shown, or may end in a warning."""
        self._jacobians = {j: _jacobians(self._checks[j]) for j in self._wanted}
        self._sums = [self._sum_influences(fitted, number) for number in range(len(fitted.samples))]
        """By data set and then by check, the sums that give robust variances."""
        self._errors_seen = errors_seen.start(subject, fitted)
        self._filled = filled.start(subject, fitted)

    def _suspect(self, check: Check) -> bool:
        """Say whether a check might end in a warning, judged by its model's variance alone."""
        variance = check.variance / (ROUGH_VARIANCE_FACTOR if check.rough else 1)
        if not (check.value**2 > LEAST_SIGNIFICANT_Z**2 * variance).any():
            return False
        p = _p_value(check.value, variance, check.df[:, None])
        significant = p * np.isfinite(p).sum(axis=1, keepdims=True) < self._level(check)
        return bool(significant.any() and (significant & (check.shift() > MATERIAL)).any())

    def _level(self, check: Check) -> float:
        tested = [(each.kind, groups) for each, groups in zip(self._checks, self._tested, strict=True) if each.warns]
        return _level(check.kind, tested)

    def _sum_influences(self, fitted: Fitted, number: int) -> dict[int, Array]:
        """Sum the influences of the rows of one data set (0 is the main one) on each wanted check.

        If the rows are not in memory, the result is filled in when they are next read, should that happen.
        """
        sample = fitted.samples[number]
        influences = {j: partial(_influence, each[number]) for j, each in self._jacobians.items() if number in each}
        if not influences:
            return {}
        if sample.cluster_group is None:
            note = partial(_add_powers, influences, sample.totals.batch)
        else:
            note = partial(add_by_cluster, influences, len(sample.cluster_group))
        fits = [fit for each in self._jacobians.values() for fit in each.get(number, ())]
        patterns = {pattern for fit in fits for pattern in fit.patterns}
        if sample.source.held or (number == 0 and fitted.inputs.fitter.rows is not None):
            return fitted.scan(number, partial(note_all, note), patterns)
        return sample.beside_next_scan(note, patterns)

    def _robust_variance(self, j: int) -> tuple[Array, Array] | None:
        """Give check `j`'s robust variances and their degrees of freedom, or None if some rows were not read again.

        The main and external data are independent. So if they give variances vₖ with νₖ degrees of freedom,

            v = Σ vₖ,    ν = v² / Σ (vₖ² / νₖ)    (Welch and Satterthwaite).

        Both have shape (groups, statistics), and any statistics of `Check.pooled` come last.
        """
        if not all(j in self._sums[number] for number in self._jacobians[j]):
            return None
        parts = [_robust(self._sums[number][j], self._samples[number]) for number in self._jacobians[j]]
        if len(parts) == 1:
            return parts[0]
        total = np.sum([variance for variance, _ in parts], axis=0)
        return total, total**2 / np.nansum([variance**2 / df for variance, df in parts], axis=0)

    def _p_values(self, j: int) -> Array:
        """Give check `j`'s p-values, with shape (groups, statistics), allowing for any robust variance."""
        check, found = self._checks[j], self._robust_variance(j)
        model_df = check.df[:, None]
        if found is None:
            # With no robust variance to confirm it, a doubtful variance is taken at its largest.
            doubtful = check.rough or check.pooled
            return _p_value(check.value, check.variance * (ROUGH_VARIANCE_FACTOR if doubtful else 1), model_df)
        p = _p_value(check.value, check.variance, model_df)
        (variance, df), size = found, check.value.shape[1]
        robust = _p_value(check.value, variance[:, :size], df[:, :size])
        if check.pooled:
            robust = np.fmax(robust, _p_value(check.value, variance[:, size:] * check.pooled[1], df[:, size:]))
        return np.where(np.isnan(p), np.nan, robust) if check.rough else np.maximum(p, robust)

    def _finding(self, j: int) -> Finding:
        """Finish check number `j`, and reduce its statistics to one result for each group."""
        check = self._checks[j]
        finding = partial(Finding, kind=check.kind, study=check.study, quoted=check.quoted, warns=check.warns)
        if j not in self._wanted:
            blank = np.full(len(check.variance), np.nan)
            return finding(p_value=blank, shift=blank, material_p=blank, tested=self._tested[j])
        p = np.minimum(self._p_values(j) * check.chosen_from, 1)
        n_tested = np.isfinite(p).sum(axis=1)
        shift = np.broadcast_arrays(check.shift(), p)[0]
        material_p = np.where((shift > MATERIAL) & np.isfinite(p), p, 1)
        return finding(
            p_value=_bonferroni(p),
            shift=np.take_along_axis(shift, material_p.argmin(axis=1)[:, None], axis=1)[:, 0],
            material_p=material_p.min(axis=1) * np.maximum(n_tested, 1),
            tested=n_tested > 0,
        )

    def contradicted(self, kinds: Collection[Kind]) -> Array:
        """Mark the groups that fail a test of one of some kinds, and warn of nothing."""
        failed = np.zeros(self._subject.inputs.totals.batch, bool)
        for j, check in enumerate(self._checks):
            if check.kind in kinds:
                failed |= self._finding(j).material_p < self._level(check)
        return failed

    def findings(self, estimate: Estimate) -> Findings:
        """Finish the tests, and make the checks that need no test. `estimate` holds the coefficients."""
        explained = {study.entry for study in self._filled()}
        for study in self._errors_seen:
            study.warn()
        follow_up.warn_of_follow_up(self._subject)
        assumed.warn_if_impossible(self._subject)
        covariance.warn_of_unpaired(self._subject)
        tests = [self._finding(j) for j in range(len(self._checks))]
        tests = [replace(test, warns=False) if test.study.entry in explained else test for test in tests]
        return Findings(tests=tests, bias=approximation.bias(self._subject, estimate))


def _level(kind: Kind, tested: Sequence[tuple[Kind, Array]]) -> float:
    """Give one test's significance level, given each test's kind and the groups in which it was possible.

        level = α s / m

    Here α is `FAMILYWISE_ALPHA`. The tests of differential error have the share s = `DIFFERENTIAL_SHARE` of it and the
    others the rest, or s = 1 if there is only one sort. m counts the tests of this sort, once for each group.
    """
    n_differential = sum(int(np.count_nonzero(groups)) for each, groups in tested if each.column == differential.COLUMN)
    n_others = sum(int(np.count_nonzero(groups)) for each, groups in tested if each.column != differential.COLUMN)
    if kind.column == differential.COLUMN:
        return FAMILYWISE_ALPHA * (DIFFERENTIAL_SHARE if n_others else 1) / max(n_differential, 1)
    return FAMILYWISE_ALPHA * (1 - DIFFERENTIAL_SHARE if n_differential else 1) / max(n_others, 1)


def _bonferroni(p: Array) -> Array:
    """Give min(1, k × the smallest p), where k counts the p-values that are not NaN. It is NaN if k is 0.

    `p` has shape (groups, tests), and the result (groups,).
    """
    n_tested = np.isfinite(p).sum(axis=1)
    least = np.nan_to_num(p, nan=1).min(axis=1)
    return np.where(n_tested > 0, np.minimum(least * n_tested, 1), np.nan)


def _p_value(value: Array, variance: Array, df: Array) -> Array:
    """Give the two-sided p-value of a t test that a value is 0, or NaN if its variance is not positive."""
    return np.where(variance > 0, 2 * stdtr(np.maximum(df, 1), -abs(value) / np.sqrt(variance)), np.nan)


def _jacobians(check: Check) -> dict[int, dict[Component, Array]]:
    """Find how a check's statistics, and then any pooled ones, move with the scores of each fit that they rest on.

    The result is by data set and then by fit, and each matrix has shape (groups, statistics, that fit's coefficients).
    """

    def quantity(at: Values) -> Array:
        figures = [check.quantity(at)]
        if check.pooled:
            figures.append(check.pooled[0](at))
        return join(figures)

    linearised = Linearised(quantity, (1, len(check.value)))
    by_sample: dict[int, dict[Component, Array]] = {}
    for each in linearised.components:
        slope = linearised.jacobian([each])[0]
        by_sample.setdefault(each.sample or 0, {})[each] = slope if each.root is None else slope @ each.root.mT
    return by_sample


def _influence(jacobians: Mapping[Component, Array], tile: Tile) -> Array | None:
    """Give the influence Σ J s of each row of a block, over the fits with Jacobian J and scores s.

    The shape is (sub-blocks, statistics, rows). Give None if no fit uses these rows.
    """
    parts = [
        matmul(tile.for_panes(slope), each.scores(tile))
        for each, slope in jacobians.items()
        if tile.pattern in each.patterns
    ]
    return sum(parts[1:], parts[0]) if parts else None


def _add_powers(influences: Mapping[int, RowValues], n_groups: int, tile: Tile, sums: dict[int, Array]) -> None:
    """Add up, by group, the squares and then the fourth powers of the rows' influences on each check."""
    for number, function in influences.items():
        if (influence := function(tile)) is not None:
            squares = influence**2
            if number not in sums:
                sums[number] = np.zeros((2, n_groups, squares.shape[1]))
            np.add.at(sums[number][0], tile.group, np.vecdot(influence, influence))
            np.add.at(sums[number][1], tile.group, np.vecdot(squares, squares))


def _robust(sums: Array, sample: Sample) -> tuple[Array, Array]:
    """Give robust variances v and Satterthwaite's degrees of freedom ν, each with shape (groups, statistics).

    If the rows are independent, with influences u, `sums` holds Σ u² and Σ u⁴, and

        v = Σ u²,    ν = 3 (Σ u²)² / Σ u⁴.

    With clusters it holds each cluster's Σ u, with shape (statistics, clusters).
    """
    if sample.cluster_group is not None:
        matrix, df = Clusters(sample).covariance(sums)
        return diagonal(matrix), df
    squares, fourths = sums
    return squares, 3 * squares**2 / fourths
