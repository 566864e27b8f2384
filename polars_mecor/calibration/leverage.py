"""Each row's leverage ℓ on the error-free terms and any fixed effects.

Those fit a share ℓ of the row's error, and so leave (1 − ℓ) σ² of its variance in the substitute's residual. That is
all there is to take out. The textbook counts only the intercept's leverage, which is harmless unless terms are many.
"""

from dataclasses import dataclass, replace

import numpy as np

from polars_mecor.calibration.centring import CentredSample, with_copies
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import whiten
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.chunks import Chunk, places
from polars_mecor.rows.levels import absent_terms
from polars_mecor.rows.model import Model
from polars_mecor.rows.products import with_products
from polars_mecor.rows.sample import Derived, Sample

MOST_IGNORED_TERMS = 10
"""Without fixed effects, up to this many error-free terms are taken to fit none of the error, as in the textbook."""


def has_many_terms(model: Model) -> bool:
    """Say whether the error-free terms are too many for their leverage to be ignored."""
    return len(model.error_free) > MOST_IGNORED_TERMS


@dataclass
class SlopeLeverage:
    """Finds a row's leverage on the error-free slopes, w (t − t̄)′ S⁻¹ (t − t̄), where S = Σ w (t − t̄)(t − t̄)′.

    Here w is its weight, t its error-free terms, and t̄ their mean in its stratum or group.
    """

    terms: list[int]
    root: Array
    """R with R′R = S⁻¹, with shape (groups, terms, terms)."""
    means: Array
    """t̄ in the user's units, with shape (terms, strata or groups)."""

    @classmethod
    def of(cls, terms: list[int], products: Array, absent: Array, means: Array) -> "SlopeLeverage":
        """Take the `terms` from S, from the marks of those with no slope, and from t̄, which each have all terms."""
        root = whiten(products[:, terms][:, :, terms], absent[:, terms])[0] if terms else products[:, :0, :0]
        return cls(terms, root, means[terms])

    def per_weight(self, chunk: Chunk, stratum: Array) -> Array:
        """Give each row's leverage over its weight, from the number of its stratum or group."""
        leverage = np.zeros(len(chunk))
        if self.terms and len(chunk):
            deviations = np.array([chunk.columns[term - 1] for term in self.terms]) - self.means.take(stratum, axis=1)
            for group, rows in [(0, slice(None))] if chunk.group is None else places(chunk.group):
                whitened = matmul(self.root[group], deviations[:, rows])
                leverage[rows] = np.einsum("kl,kl->l", whitened, whitened)
        return leverage


@dataclass
class _Leverage:
    """Adds the leverages to chunks with no fixed effects. It is sent to wherever the rows are."""

    slopes: SlopeLeverage
    total_weight: Array

    def __call__(self, chunk: Chunk) -> Chunk:
        group = np.zeros(len(chunk), np.intp) if chunk.group is None else chunk.group
        per_weight = 1 / self.total_weight[group] + self.slopes.per_weight(chunk, group)
        return replace(chunk, columns=[*chunk.columns, per_weight * (1 if chunk.weight is None else chunk.weight)])


def with_leverage(model: Model, sample: Sample, *, resampled: bool) -> tuple[Model, Sample]:
    """Give a model with no fixed effects, and its sample, with an entry for each row's leverage."""
    totals, layout, terms = sample.totals, model.layouts[0], list(range(model.n_terms))
    total = totals.pooled()
    means = total.means(terms) + totals.origin[:, terms]
    products = total.covariance(terms) * total.weight[:, None, None]
    slopes = SlopeLeverage.of(model.error_free[1:], products, absent_terms(totals), means.T)
    layout = replace(with_copies(layout, layout.views, 1), leverage=len(layout.entries))
    model = with_products(replace(model, layouts=(layout, *model.layouts[1:])), squares=False)
    source = Derived(sample.source, _Leverage(slopes, total.weight), keep=True)
    return model, CentredSample(sample, source, model.layouts[0], sample.cluster_group, resampled=resampled)
