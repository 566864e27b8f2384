"""Run the tests, and decide which call for a warning.

A warning needs a departure that is both material and significant, at a level shared between all the tests and groups.
Robust variances allow for clusters, weights and heavy tails. They need the rows, so they are found only to be shown, or
to confirm a warning, and beyond the memory budget only beside a pass that is made anyway.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import stdtr

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal, join
from polars_mecor.core.assumptions import approximation, covariance, differential, omitted, people, replicates, subsets
from polars_mecor.core.assumptions.check import MATERIAL, Check, Kind, Subject
from polars_mecor.core.inference.clusters.design import Clusters
from polars_mecor.core.inference.clusters.sums import RowValues, add_by_cluster
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.intervals import Estimate
from polars_mecor.core.model import ErrorProne
from polars_mecor.core.scan.sample import Sample, note_all
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.quantities import Component, Linearised, Values

LEVEL = 0.01
DIFFERENTIAL_SHARE = 0.75
"""Of the level. Differential error does the most harm for the least evidence that it leaves."""
ROUGH = 4
"""The factor within which a rough variance is taken to lie."""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One test's result. Arrays have a value for each group, or NaN if it is neither shown nor near a warning."""

    kind: Kind
    study: ErrorProne
    p_value: Array
    shift: Array
    material_p: Array
    """As `p_value`, from the figures whose departure is material."""
    tested: Array


@dataclass(frozen=True, kw_only=True)
class Findings:
    tests: Sequence[Finding]
    bias: Array
    """From a large effect, as a share of the coefficients: shape (scenario, group)."""

    def contradicted(self, finding: Finding) -> Array:
        """Marks the groups to warn of."""
        return finding.material_p < _level(finding.kind, [(each.kind, each.tested) for each in self.tests])


class Tests:
    """Start them before the intervals are found, and ask for the `findings` after."""

    def __init__(self, subject: Subject, fitted: Fitted) -> None:
        self._subject, self._samples = subject, fitted.samples
        rooms = differential, replicates, subsets, omitted, approximation
        self._checks = [check for room in rooms for check in room.checks(subject) if check.variance.shape[1]]
        self._tested = [(check.kind, np.isfinite(check.variance).any(axis=1)) for check in self._checks]
        self._wanted = {j for j, check in enumerate(self._checks) if subject.job.detailed or self._suspect(check)}
        self._sums: dict[int, dict[int, Array]] = {}
        for number, sample in enumerate(fitted.samples):
            wanted = {
                j: partial(_influence, _jacobians(check, sample))
                for j, check in enumerate(self._checks)
                if check.sample == number and j in self._wanted
            }
            if not wanted:
                continue
            if sample.cluster_group is None:
                note = partial(_add_powers, wanted, sample.totals.batch)
            else:
                note = partial(add_by_cluster, wanted, len(sample.cluster_group))
            if sample.source.held or (not number and fitted.inputs.fitter.rows is not None):
                self._sums[number] = fitted.scan(number, partial(note_all, note))
            else:
                self._sums[number] = sample.beside_next_scan(note)

    def _suspect(self, check: Check) -> bool:
        p = _p_value(check.value, check.variance / (ROUGH if check.rough else 1), check.df[:, None])
        small = p * np.isfinite(p).sum(axis=1, keepdims=True) < _level(check.kind, self._tested)
        return bool(small.any() and (small & (check.shift() > MATERIAL)).any())

    def _finding(self, j: int) -> Finding:
        check, value = self._checks[j], self._checks[j].value
        if j not in self._wanted:
            tested = np.isfinite(check.variance).sum(axis=1) > 0
            blank = np.full(len(tested), np.nan)
            return Finding(
                kind=check.kind, study=check.study, p_value=blank, shift=blank, material_p=blank, tested=tested
            )
        sums = self._sums.get(check.sample, {}).get(j)
        unconfirmed = ROUGH if check.rough or check.pooled else 1
        p = _p_value(value, check.variance * (1 if sums is not None else unconfirmed), check.df[:, None])
        if sums is not None:
            variance, df = _robust(sums, self._samples[check.sample])
            size = value.shape[1]
            if check.symmetric and self._samples[check.sample].cluster_group is None:
                df = check.df[:, None]
            robust = _p_value(value, variance[:, :size], df[:, :size])
            if check.pooled:
                robust = np.maximum(robust, _p_value(value, variance[:, size:] * check.pooled[1], df[:, size:]))
            p = np.where(np.isnan(p), np.nan, robust) if check.rough else np.maximum(p, robust)
        shift = np.broadcast_arrays(check.shift(), p)[0]
        material, tested = np.where((shift > MATERIAL) & np.isfinite(p), p, 1), np.isfinite(p).sum(axis=1)
        least = np.nan_to_num(p, nan=1).min(axis=1, initial=1)
        return Finding(
            kind=check.kind,
            study=check.study,
            p_value=np.where(tested > 0, np.minimum(least * tested, 1), np.nan),
            shift=np.take_along_axis(shift, material.argmin(axis=1)[:, None], axis=1)[:, 0],
            material_p=material.min(axis=1) * np.maximum(tested, 1),
            tested=tested > 0,
        )

    def findings(self, estimate: Estimate) -> Findings:
        """Finish the tests, and make the checks that need no test. `estimate` holds the coefficients."""
        people.warn_of_split_people(self._subject)
        covariance.warn_of_unpaired(self._subject)
        tests = [self._finding(j) for j in range(len(self._checks))]
        return Findings(tests=tests, bias=approximation.large_effect(self._subject, estimate))


def _level(kind: Kind, tested: Sequence[tuple[Kind, Array]]) -> float:
    """One test's share of the level, given each test's kind and the groups in which it was possible."""
    differential, others = (
        sum(int(np.sum(groups)) for each, groups in tested if (each == "differential") == side)
        for side in (True, False)
    )
    if kind == "differential":
        return LEVEL * (DIFFERENTIAL_SHARE if others else 1) / max(differential, 1)
    return LEVEL * (1 - DIFFERENTIAL_SHARE if differential else 1) / max(others, 1)


def _p_value(value: Array, variance: Array, df: Array) -> Array:
    return np.where(variance > 0, 2 * stdtr(np.maximum(df, 1), -abs(value) / np.sqrt(variance)), np.nan)


def _jacobians(check: Check, sample: Sample) -> dict[Component, Array]:
    """How a check's figures, then any pooled ones, move with each component's scores."""

    def quantity(at: Values) -> Array:
        return join([check.quantity(at), *([check.pooled[0](at)] if check.pooled else [])])

    linearised = Linearised(quantity, (1, sample.totals.batch))
    slopes = {each: linearised.jacobian([each])[0] for each in linearised.components}
    return {each: slope if each.root is None else slope @ each.root.mT for each, slope in slopes.items()}


def _influence(jacobians: Mapping[Component, Array], tile: Tile) -> Array | None:
    """Give each row's influence on a check's figures, or None if no component is fitted on these rows."""
    parts = [tile.own(slope) @ each.scores(tile) for each, slope in jacobians.items() if tile.pattern in each.patterns]
    return sum(parts[1:], parts[0]) if parts else None


def _add_powers(influences: Mapping[int, RowValues], n_groups: int, tile: Tile, sums: dict[int, Array]) -> None:
    """Add up, by group, the squares and then the fourth powers of the rows' influences on each check."""
    for number, function in influences.items():
        if (influence := function(tile)) is not None:
            squares = influence**2
            powers = np.hstack([squares.sum(axis=2), np.vecdot(squares, squares)])
            if number not in sums:
                sums[number] = np.zeros((powers.shape[1], n_groups))
            np.add.at(sums[number].T, tile.group, powers)


def _robust(sums: Array, sample: Sample) -> tuple[Array, Array]:
    """The variances, and their degrees of freedom."""
    if sample.cluster_group is not None:
        matrix, df = Clusters(sample).covariance(sums)
        return diagonal(matrix), df
    squares, fourths = np.split(sums.T, 2, axis=1)
    return squares, 3 * squares**2 / fourths
