"""Why some members of a batch can't be fitted, and what to warn of in the others."""

import numpy as np

from polars_mecor.cautions import Caution, Words
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.errors import MecorError, MecorWarning


class Problems:
    """Collects the failures and cautions of one batch.

    A lone fit stops at its first failure, with an error. A group, a scenario or a bootstrap draw is only marked as
    failed, and its arithmetic runs on in NaN beside the others.
    """

    def __init__(
        self, n_scenarios: int, batch: int, *, grouped: bool = True, gridded: bool = True, warns: bool = True
    ) -> None:
        """A batch of resamples is made without `warns`, and then keeps no cautions."""
        self._warns = warns
        self.failed = np.zeros((n_scenarios, batch), bool)
        self.unbounded: Array = np.zeros((1, 1), bool)
        """Marks, by (batch, terms), the coefficients that are infinite or undefined in fits whose others stand."""
        self.absorbed: Array = np.zeros((1, 1), bool)
        """Marks those of the unbounded coefficients that are undefined because strata absorb them."""
        self._grouped, self._gridded = grouped, gridded
        self._reasons: list[tuple[Array, Words]] = []
        self._cautions: dict[str, Caution] = {}

    @property
    def all_failed(self) -> Array:
        """Mark the batch members that have failed in every scenario."""
        return np.asarray(self.failed.all(axis=0))

    def flag(self, bad: Array, reason: Words) -> None:
        """Record that some batch members have failed or, if `bad` has two axes, that some of their scenarios have.

        Each fit keeps the first reason that it is given.
        """
        if not bad.any():
            return
        new = bad & ~self.failed
        if not new.any():
            return
        self.failed |= new
        self._reasons.append((new, reason))
        if not self._grouped and not (self._gridded and bad.ndim == 2):
            raise MecorError(self.reason(int(new[:, 0].argmax()), 0))

    def absorb(self, terms: Array) -> None:
        """Record that the strata absorb some terms, marked by (batch, terms)."""
        self.absorbed = self.absorbed | terms
        self.unbounded = self.unbounded | terms

    def reason(self, scenario: int, member: int) -> str:
        """Say why one fit failed."""
        reason = next(reason for bad, reason in self._reasons if bad[scenario, member])
        return reason if isinstance(reason, str) else reason(scenario, member)

    def reasons(self, most: int | None) -> dict[tuple[int, int], str]:
        """Say, by (scenario, member), why fits failed: all of them, or at `most` so many for each cause."""
        places = [place for bad, _ in self._reasons for place in np.argwhere(bad)[:most].tolist()]
        return {(scenario, member): self.reason(scenario, member) for scenario, member in sorted(places)}

    def warn(
        self, category: type[MecorWarning], concerned: Array | np.bool_, words: Words, *, topic: str | None = None
    ) -> None:
        """Record a caution, which stops nothing. The arguments are those of `Caution.of`.

        Only the first caution on a topic counts for each fit.
        """
        if not (self._warns and concerned.any()):
            return
        # An external sample that serves every group gives one mark for them all.
        failed = self.failed if concerned.ndim == 2 else self.all_failed
        new = Caution.of(category, words, concerned & ~failed, topic=topic)
        if known := self._cautions.get(new.topic):
            new = Caution(category, np.where(known.concerned, known.messages, new.messages), new.topic)
        self._cautions[new.topic] = new

    def cautions(self) -> list[Caution]:
        """Give what there is to warn of in the fits that have not failed."""
        return [caution.unless(self.failed) for caution in self._cautions.values()]
