"""The errors and warnings that the package raises."""

from collections.abc import Iterable


class MecorError(ValueError):
    """The data or the model can't be used. The message names the column, the cause and the remedy."""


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


def or_fewer_terms(n_terms: int) -> str:
    """Give the advice to use fewer terms, as the end of a sentence, if a model has more than one slope."""
    return ", or use fewer terms" if n_terms > 2 else ""


def roughly(share: float) -> str:
    """Put an approximate share into words, for a message."""
    return f"about {share:.0%}" if share < 0.5 else "half or more"
