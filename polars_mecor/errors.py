"""The errors and warnings that the package raises."""

import re
from collections.abc import Iterable, Sequence

_QUOTED = r"""(?<![\w'"])(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")(?!\w)"""
"""Text as `repr` quotes it. An apostrophe in a word opens no quotation."""


class MecorError(ValueError):
    """The data or the model can't be used. The message names the column, the cause and the remedy."""


class ReadError(MecorError):
    """The data changed or can't be read, so no other method is to be tried on them."""


class MissingExtraError(MecorError, ImportError):
    """An optional dependency is not installed."""


class MecorWarning(UserWarning):
    """The base of every warning from this package."""


class DroppedRowsWarning(MecorWarning):
    """Incomplete rows were left out."""


class SuspectDataWarning(MecorWarning):
    """A column may not mean what it was read as: a missing-value code, or levels that look alike."""


class WeakCalibrationWarning(MecorWarning):
    """The substitute says little about the true value, so a symmetric interval can mislead."""


class NonRandomSubsetWarning(MecorWarning):
    """The rows with a reference or replicates are unlike the other rows, even given any chances."""


class AssumptionWarning(MecorWarning):
    """The data contradict something that the correction assumes, by enough to move the estimate."""


class FewClustersWarning(MecorWarning):
    """There are too few clusters to estimate a standard error well."""


class FragileEstimateWarning(MecorWarning):
    """The estimate rests on something doubtful: a variance at zero, subsets that differ, or a poor extrapolant."""


class FailedFitWarning(MecorWarning):
    """Some groups, points of a sensitivity grid or bootstrap draws could not be fitted."""


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote values for a message, cutting a long list short."""
    shown = [repr(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def filled(message: str, mark: str, words: str) -> str:
    """Put words in the place of a mark such as `{rows}`. One inside a quoted name or label is the caller's text."""
    return re.sub(f"{_QUOTED}|{re.escape(mark)}", lambda found: words if found[0] == mark else found[0], message)


def which_is_the_yes(column: str, labels: Sequence[object]) -> str:
    """Ask which of a column's labels is the yes. Only the caller can know, so no label is put before the others."""
    tests = " or ".join(f"pl.col({column!r}) == {label!r}" for label in labels) if len(labels) == 2 else ""
    return f"which is the yes, with {tests or f'pl.col({column!r}) == and that label'}"


def or_fewer_terms(n_terms: int) -> str:
    """Give the advice to use fewer terms, as the end of a sentence, if a model has more than one slope."""
    return ", or use fewer terms" if n_terms > 2 else ""


def roughly(share: float) -> str:
    """Put an approximate share into words, for a message."""
    return f"about {share:.0%}" if share < 0.5 else "half or more"
