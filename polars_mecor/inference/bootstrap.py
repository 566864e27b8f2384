"""The stratified bootstrap: the validation subset, the other rows and any external data are each resampled apart."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from polars_mecor.errors import FailedFitWarning
from polars_mecor.fitting.held import HeldFitter
from polars_mecor.inference.accuracy import accuracy_draws
from polars_mecor.inference.clusters.design import design_df
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import Estimate, percentile, widened
from polars_mecor.inference.units import batches, units_of
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import matrix_root
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.progress import bar
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.totals import Sums, Totals


def _external_draws(fitted: Fitted, number: int) -> Callable[[int], Totals]:
    """Make a function that gives the resampled totals of an external sample, for any group of the main data.

    They are resamples of the group's own external rows, or of all of them if those aren't grouped.
    """
    n_boot, seed = fitted.options.n_boot, fitted.options.entropy
    grouped = fitted.samples[number].totals.batch > 1
    groups = np.flatnonzero(~fitted.inputs.problems.all_failed) if grouped else np.zeros(1, np.intp)
    by_group = dict(units_of(fitted, number, groups, seed + number))

    def draws(group: int) -> Totals:
        units = by_group[group]
        counts = units.pools.counts(seed, fitted.samples[number].first_group + group, number)
        parts = [units.resample(counts(batch.stop - batch.start))[0] for batch in batches(fitted, units, n_boot)]
        sums = {pattern: Sums.joined([part.sums[pattern] for part in parts]) for pattern in parts[0].sums}
        return Totals(parts[0].layout, np.concatenate([part.origin for part in parts]), sums)

    if grouped:
        return draws
    shared = draws(0)
    return lambda group: shared


def _assumed_draws(fitted: Fitted) -> dict[int, Array]:
    """Draw any estimated accuracy, and from a normal distribution any coefficients that came with a covariance."""
    draws = {}
    for study in fitted.inputs.model.studies:
        # The 4 keeps these numbers apart from the seed's other uses.
        generator = np.random.default_rng([fitted.options.entropy, 4, study.entry])
        if any(study.accuracy_counts):
            draws[study.entry] = accuracy_draws(study, generator.random((fitted.options.n_boot, 2)))
        elif study.coef is not None and study.vcov is not None:
            normal = generator.standard_normal((fitted.options.n_boot, len(study.vcov)))
            draws[study.entry] = study.coef[:, None] + matmul(normal, matrix_root(study.vcov).T)
    return draws


def draws(fitted: Fitted, names: Sequence[str]) -> dict[str, Array]:
    """Refit each group's resamples, and give the draws of the named quantities: (scenario, group, draw, size)."""
    if fitted.costly and fitted.inputs.fitter.rows is None:
        rows = HeldSample.gather(fitted.samples[0], fitted.inputs.model, canonical=True)
        fitted = replace(fitted, inputs=replace(fitted.inputs, fitter=HeldFitter(rows)))
    inputs, n_boot, seed = fitted.inputs, fitted.options.n_boot, fitted.options.entropy
    sizes = {name: fitted.linearised(name).value.shape[-1] for name in names}
    found = {name: np.full((*inputs.problems.failed.shape, n_boot, size), np.nan) for name, size in sizes.items()}
    groups = np.flatnonzero(~inputs.problems.all_failed)
    external_resamplers = [_external_draws(fitted, number) for number in range(1, len(fitted.samples))]
    assumed = _assumed_draws(fitted)
    with bar(fitted.options.progress, "Bootstrap", "draws", n_boot * len(groups)) as advance:
        for group, units in units_of(fitted, 0, groups, seed):
            next_counts = units.pools.counts(seed, fitted.samples[0].first_group + group)
            external = [resample(group) for resample in external_resamplers]
            for batch in batches(fitted, units, n_boot):
                totals, fitter = units.resample(next_counts(batch.stop - batch.start))
                samples = [totals, *(resamples.take(batch) for resamples in external)]
                drawn = {entry: values[:, batch] for entry, values in assumed.items()}
                for name, values in fitted.refit(group, samples, fitter, drawn, names).items():
                    found[name][:, group, batch] = values
                advance(totals.batch)
    return found


def intervals(fitted: Fitted, draws: Mapping[str, Array], most_df: Array | float = np.inf) -> dict[str, Estimate]:
    """Give percentile intervals, widened for the degrees of freedom of any survey's design.

    `most_df` is a further limit on those of the coefficients, and broadcasts to (groups, terms).
    """
    alpha = fitted.options.alpha
    if "coefficients" in draws:
        _warn_of_failed_draws(fitted, draws["coefficients"])
    of_design = np.inf if fitted.samples[0].survey is None else design_df(fitted.samples[0])[:, None]
    estimates = {}
    for name, drawn in draws.items():
        estimate = percentile(fitted.linearised(name).value, drawn, alpha)
        df = np.minimum(of_design, most_df if name == "coefficients" else np.inf)
        estimates[name] = estimate if np.isinf(df).all() else widened(estimate, alpha, df)
    return estimates


def _warn_of_failed_draws(fitted: Fitted, draws: Array) -> None:
    """Warn of the draws of the coefficients that failed, or in which some are infinite."""
    inputs, n_boot = fitted.inputs, fitted.options.n_boot
    n_failed = np.isnan(draws).any(axis=-1).sum(axis=-1)
    infinite = np.isinf(draws) & ~inputs.unfitted[:, None]

    def cause(group: int) -> str:
        reasons = fitted.failures.get(group)
        return f" In one of the resamples: {max(reasons, key=reasons.count)}" if reasons else ""

    def about_infinite(scenario: int, group: int) -> str:
        n_draws = infinite[scenario, group].any(axis=1).sum()
        terms = inputs.model.listed(infinite[scenario, group].any(axis=0))
        return (
            f"In {n_draws:,} of {n_boot:,} bootstrap draws{{groups}} a rare level has no events or only events, so "
            f"{terms} is infinite. The interval allows for that, and may be unbounded; the standard error leaves those "
            "draws out, and is too small. Other terms use every draw."
        )

    def about_all(scenario: int, group: int) -> str:
        return (
            f"{n_failed[scenario, group]:,} of {n_boot:,} bootstrap draws failed{{groups}}, which leaves no interval. "
            "A resample holds only about 63% of the rows or clusters, so the likely cause is rare levels of a "
            "predictor, or a validation subset that is small for the number of terms. Merge rare levels, use fewer "
            f"terms, or use inference='sandwich'.{cause(group)}"
        )

    def about_some(scenario: int, group: int) -> str:
        return (
            f"{n_failed[scenario, group]:,} of {n_boot:,} bootstrap draws failed{{groups}}, as happens when a resample "
            "lacks a rare level or makes the error model impossible. The intervals use the other draws, and may be "
            f"too narrow. Compare inference='sandwich'.{cause(group)}"
        )

    no_interval = n_boot - n_failed < 2
    inputs.problems.warn(FailedFitWarning, infinite.any(axis=(2, 3)), about_infinite, topic="infinite draws")
    inputs.problems.warn(FailedFitWarning, no_interval, about_all, topic="no draws")
    inputs.problems.warn(FailedFitWarning, (n_failed > 0) & ~no_interval, about_some, topic="failed draws")
