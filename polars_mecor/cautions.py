"""The one kind of value for everything that a fit warns of."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polars_mecor.errors import MecorWarning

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
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
