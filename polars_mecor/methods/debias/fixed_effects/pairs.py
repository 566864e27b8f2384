"""Weight the pairs (i, j) of validated rows that share a stratum, so that they stand for all such pairs.

    gᵢ gⱼ / W                      if rows were drawn independently,
    gᵢ pᵢ gⱼ / Σ_partners gₖ       if they were drawn a few together, or whole strata or clusters were.

The symbols are those of `cross_products.py`, and row i's partners, validated or not, have the share pᵢ of its stratum.
In the second case its validated partners stand for them all. Either way the weights are then scaled to their known
total, Σ w p.
"""

import numpy as np

from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import matmul

ENOUGH_PAIRS = 10
"""With fewer pairs than this, their weights are scaled down if they are too large, but never up."""
EXCESS_PAIRS_RATIO = 2
"""With this many times the validated pairs that independent draws would give, rows were drawn together."""
PARTNERED_SHARE = 0.9
"""So they were if this share of the validated rows have a validated partner."""


class Pairs:
    """The validated pairs of one kind."""

    def __init__(
        self, weight: Array, per_stratum: Array, together: Array, apart: Array, share: Array, total: float
    ) -> None:
        """Pair the rows that have the same number in `together`, and different ones in `apart`.

        The other arrays hold each validated row's g, 1 / W and p. `total` is Σ w p over all rows.
        """
        self._weight, self._together, self._apart, self.total = weight, together, apart, total
        has_partner = np.bincount(together)[together] > np.bincount(apart)[apart]
        partners = self._over_partners(np.ones(len(weight))) * has_partner
        per_partner = weight * per_stratum * has_partner
        enough = has_partner.sum() >= 2 * ENOUGH_PAIRS
        too_many = enough and matmul(per_partner, partners) > EXCESS_PAIRS_RATIO * total
        if too_many or matmul(weight * share, has_partner) >= PARTNERED_SHARE * matmul(weight, share):
            per_partner = weight * share / np.where(has_partner, partners, np.inf)

        seen = per_partner * partners
        self.count = seen.sum() ** 2 / matmul(seen, seen) / 2 if has_partner.any() else 0.0
        """Their effective number (Kish's), counting one for every two rows that have a partner."""
        factor = total / seen.sum() if self.count else 0
        self._per_partner = per_partner * (factor if enough else min(factor, 1))

    def _over_partners(self, values: Array) -> Array:
        """Give Σ gⱼ vⱼ for each row, over its validated partners j."""
        wider, narrower = (np.bincount(each, self._weight * values)[each] for each in (self._together, self._apart))
        return wider - narrower

    def sum(self, values: Array) -> Array:
        """Give each row's sum of its partners' `values`, weighted as its pairs are. Shape (variables, rows)."""
        return np.array([self._over_partners(each) for each in values]) * self._per_partner
