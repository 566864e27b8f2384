"""Record what goes wrong in a call that makes many fits at once, and what to warn of.

A call has one fit for each scenario and each group, and a bootstrap one for each resample. They are computed side by
side, as the members of a batch, so a failure must not stop the others. `Problems` collects each fit's failure and each
`Caution`, and `pipeline.py` turns those into Python warnings at the end.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polars_mecor.errors import MecorError, MecorWarning
from polars_mecor.numerics.arrays import Array

Words: TypeAlias = str | Callable[[int, int], str]
"""A message, or a function that writes the message for one scenario and one group."""

GROUPS = "{groups}"
"""Marks the place in a message at which a warning names the groups that it concerns, as in " for site='a'"."""


@dataclass(frozen=True, eq=False)
class Caution:
    """Something to warn of. It becomes one Python warning, and a row of `Fit.warnings()` for each fit concerned.

    Attributes:
        category: The class of the warning.
        messages: Each fit's own message, or None if it is not concerned. The axes are (scenario, group), and an axis of
            length 1 stands for all scenarios, or all groups.
        topic: What it is about. Cautions on one topic, from different parts of the work, are merged.
        overall: The warning's text, if the first message would not serve for all the fits together.
    """

    category: type[MecorWarning]
    messages: NDArray[Any]
    topic: str
    overall: str | None = None

    @classmethod
    def of(
        cls,
        category: type[MecorWarning],
        words: Words,
        concerned: ArrayLike = True,
        *,
        topic: str | None = None,
        overall: str | None = None,
    ) -> "Caution":
        """Write a caution for the whole call, or for the fits that `concerned` marks by group or by (scenario, group).

        If `words` is a function, a `topic` is needed.
        """
        marked = np.atleast_2d(np.asarray(concerned, bool))
        messages = np.full(marked.shape, None, object)
        if isinstance(words, str):
            messages[marked] = words
            return cls(category, messages, topic or words, overall)
        assert topic is not None
        for scenario, group in np.argwhere(marked).tolist():
            messages[scenario, group] = words(scenario, group)
        return cls(category, messages, topic, overall)

    @property
    def concerned(self) -> NDArray[Any]:
        """Mark the fits that have a message."""
        return self.messages.astype(bool)

    def unless(self, failed: NDArray[Any]) -> "Caution":
        """Leave out the fits that failed, marked by (scenario, group). Their failure is all that need be said."""
        if len(self.messages) == 1:
            failed = np.atleast_2d(failed.all(axis=0))
        return replace(self, messages=np.where(failed, np.array(None), self.messages))


def warn(warning: MecorWarning) -> None:
    """Give a warning, and attribute it to the caller's own line: the first frame outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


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
        self.withheld: Array = np.zeros((1, 1), bool)
        """Marks, by (batch, terms), the coefficients that a subset can't give, though the naive fit may."""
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

    def adopt(self, other: "Problems", members: Array) -> None:
        """Take over, for the marked batch members, the cautions of another fit to the same batch."""
        for caution in other.cautions():
            messages = np.broadcast_to(caution.messages[0], members.shape)
            words = partial(lambda messages, _, member: messages[member], messages)
            self.warn(caution.category, members & messages.astype(bool), words, topic=caution.topic)

    def cautions(self) -> list[Caution]:
        """Give what there is to warn of in the fits that have not failed."""
        return [caution.unless(self.failed) for caution in self._cautions.values()]
