"""The stratified bootstrap: the validation subset, the other rows and any external data are each resampled apart."""

from collections.abc import Callable, Sequence

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import matrix_root
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.units import batches, units_of
from polars_mecor.core.scan.totals import Sums, Totals
from polars_mecor.progress import bar


def external_draws(fitted: Fitted, number: int) -> Callable[[int], Totals]:
    """For any group, the resamples of an external sample: of its own rows there, or of all if those aren't grouped."""
    n_boot, seed = fitted.options.n_boot, fitted.options.entropy
    grouped = fitted.samples[number].totals.batch > 1
    groups = np.flatnonzero(~fitted.inputs.problems.lost) if grouped else np.zeros(1, np.intp)
    by_group = dict(units_of(fitted, number, groups, seed + number))

    def draws(group: int) -> Totals:
        units = by_group[group]
        counts = units.pools.counts(seed, fitted.samples[number].first_group + group, number)
        parts = [units.resample(counts(some.stop - some.start))[0] for some in batches(fitted, units, n_boot)]
        sums = {pattern: Sums.joined([part.sums[pattern] for part in parts]) for pattern in parts[0].sums}
        return Totals(parts[0].layout, np.concatenate([part.origin for part in parts]), sums)

    if grouped:
        return draws
    shared = draws(0)
    return lambda group: shared


def bootstrap(fitted: Fitted, names: Sequence[str]) -> dict[str, Array]:
    """Draws of some targets, with shape (scenario, group, draw, size)."""
    inputs, n_boot, seed = fitted.inputs, fitted.options.n_boot, fitted.options.entropy
    sizes = {name: fitted.linearised[name].value.shape[-1] for name in names}
    draws = {name: np.full((*inputs.problems.failed.shape, n_boot, size), np.nan) for name, size in sizes.items()}
    groups = np.flatnonzero(~inputs.problems.lost)
    others = [external_draws(fitted, number) for number in range(1, len(fitted.samples))]
    assumed = {}
    for study in inputs.model.studies:
        if study.coef is not None and study.vcov is not None:
            normal = np.random.default_rng([seed, 4, study.entry]).standard_normal((n_boot, len(study.vcov)))
            assumed[study.entry] = study.coef[:, None] + normal @ matrix_root(study.vcov).T
    with bar(fitted.options.progress, "Bootstrap", "draws", n_boot * len(groups)) as advance:
        for group, units in units_of(fitted, 0, groups, seed):
            counts = units.pools.counts(seed, fitted.samples[0].first_group + group)
            external = [each(group) for each in others]
            for some in batches(fitted, units, n_boot):
                totals, fitter = units.resample(counts(some.stop - some.start))
                samples = [totals, *(each.take(some) for each in external)]
                drawn = {entry: values[:, some] for entry, values in assumed.items()}
                for name, values in fitted.refit(group, samples, fitter, drawn, names).items():
                    draws[name][:, group, some] = values
                advance(totals.batch)
    return draws
