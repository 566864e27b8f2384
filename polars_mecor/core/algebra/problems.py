"""Why some members of a batch can't be fitted."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.errors import MecorError, MecorWarning

Reason: TypeAlias = str | Callable[[int, int], str]
"""A message, or a function of the scenario and the batch member that writes one."""


class Problems:
    """A lone fit stops at its first problem. A group, a scenario or a bootstrap draw is marked, and the rest go on."""

    def __init__(self, n_scenarios: int, batch: int, *, grouped: bool = True, gridded: bool = True) -> None:
        self.failed = np.zeros((n_scenarios, batch), bool)
        self.unbounded: Array = np.zeros((1, 1), bool)
        """Broadcasts to (batch, terms): the coefficients that are infinite or undefined, in fits whose others stand."""
        self.absorbed: Array = np.zeros((1, 1), bool)
        """Those of them that are undefined because strata absorb them."""
        self.notes: list[tuple[Array, str, type[MecorWarning]]] = []
        self._grouped, self._gridded = grouped, gridded
        self._reasons: list[tuple[Array, Reason]] = []

    def flag(self, bad: Array, reason: Reason) -> None:
        """Record a problem with some batch members or, if `bad` has two axes, with some of their scenarios."""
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
        self.absorbed, self.unbounded = self.absorbed | terms, self.unbounded | terms

    def note(self, concerned: Array, message: str, category: type[MecorWarning]) -> None:
        """Record a warning that stops nothing. The message has `{groups}` for the names of the members concerned."""
        if concerned.any() and all(message != known for _, known, _ in self.notes):
            self.notes.append((concerned, message, category))

    def reason(self, scenario: int, member: int) -> str:
        reason = next(reason for bad, reason in self._reasons if bad[scenario, member])
        return reason if isinstance(reason, str) else reason(scenario, member)

    def examples(self, most: int = 200) -> dict[tuple[int, int], str]:
        """Reasons by scenario and batch member, for the first few fits that each problem stopped."""
        places = [place for bad, _ in self._reasons for place in np.argwhere(bad)[:most].tolist()]
        return {(scenario, member): self.reason(scenario, member) for scenario, member in sorted(places)}

    @property
    def lost(self) -> Array:
        """The batch members that have no scenario left."""
        return np.asarray(self.failed.all(axis=0))
