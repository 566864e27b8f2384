"""The choices that shape a fit, checked once."""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, get_args

from polars_mecor.errors import MecorError, listed

MethodName: TypeAlias = Literal[
    "regcal", "moments", "standard", "validation", "efficient", "blup", "mle", "simex", "debias", "shares"
]
Inference: TypeAlias = Literal["sandwich", "delta", "zerovar", "fieller", "bootstrap"]
FamilyName: TypeAlias = Literal["gaussian", "binomial", "poisson", "cox"]
"""For type checkers alone. `support.py` checks a call against the families that are declared."""
Internal: TypeAlias = Literal["mle", "regcal"]
ExtrapolantName: TypeAlias = Literal["deattenuated", "linear", "quadratic", "rational"]
Missing: TypeAlias = Literal["drop", "raise"]


class _Default(int):
    """A default that can be told from the same number given by the caller, as R's `B=999` is."""


N_BOOT = _Default(999)
LAMBDAS = (0.5, 1.0, 1.5, 2.0)
"""SIMEX's default amounts of extra error, as multiples of the error variance."""
MOST_DRAWS = 1_000_000
"""The largest `n_boot`."""
MOST_SIMULATIONS = 100_000
"""The largest `n_sim`."""
MOST_LAMBDAS = 1000
"""The most amounts of extra error in SIMEX."""
MOST_POINTS = 100_000
"""The most points in a grid of assumptions, or of sizes for a subset."""


def choose(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a value of the argument `name` that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise MecorError(f"{name}={value!r} is not known here. Choose from {listed(choices)}.")


def _whole(name: str, value: Any, least: int, most: int | None = None) -> None:
    """Refuse an option that is not a whole number within these limits."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise MecorError(f"{name}={value!r} must be a whole number, {least} or more.")
    if most is not None and int(value) > most:
        raise MecorError(f"{name}= may be {most:,} at most. Use fewer: a few thousand are nearly always enough.")


def at_most(items: Iterable[Any], most: int, what: str, remedy: str = "Use fewer.") -> list[Any]:
    """List some values, or refuse more than `most` without reading them all. `what` starts the message."""
    listing = list(islice(items, most + 1))
    if len(listing) > most:
        raise MecorError(f"{what} may have {most:,} values at most. {remedy}")
    return listing


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `fit` that name no column. Its help explains them, and a verb that lacks one has its default."""

    method: MethodName
    inference: tuple[Inference, ...] = ("sandwich",)
    alpha: float = 0.05
    n_boot: int = N_BOOT
    seed: int | None = None
    missing: Missing = "drop"
    progress: bool | None = None
    family: FamilyName = "gaussian"
    internal: Internal = "mle"
    exponentiate: bool = False
    extrapolant: ExtrapolantName = "deattenuated"
    lambdas: tuple[float, ...] = LAMBDAS
    n_sim: int = 200
    entropy: int = field(init=False)
    """The seed, or a fresh one."""

    def __post_init__(self) -> None:
        choices = {"method": MethodName, "internal": Internal, "extrapolant": ExtrapolantName, "missing": Missing}
        for name, kind in choices.items():
            choose(name, getattr(self, name), get_args(kind))
        for each in self.inference or [()]:
            choose("inference", each, get_args(Inference))
        if not isinstance(self.alpha, Real) or not 0 < float(self.alpha) <= 0.5:
            raise MecorError(
                f"alpha={self.alpha!r} is the chance that an interval misses, and must lie between 0 and 0.5. For a "
                "95% interval use 0.05."
            )
        if self.exponentiate not in (True, False):
            raise MecorError(f"exponentiate={self.exponentiate!r} must be True or False.")
        if self.progress not in (True, False, None):
            raise MecorError(f"progress={self.progress!r} must be True, False or None.")
        _whole("n_boot", self.n_boot, 2, MOST_DRAWS)
        _whole("n_sim", self.n_sim, 2, MOST_SIMULATIONS)
        if self.seed is not None:
            _whole("seed", self.seed, 0)
        object.__setattr__(self, "entropy", secrets.randbits(63) if self.seed is None else int(self.seed))
        least = 1 if self.extrapolant == "linear" else 2
        positive = all(isinstance(each, Real) and 0 < float(each) < float("inf") for each in self.lambdas)
        if not positive or len(set(self.lambdas)) < max(least, len(self.lambdas)):
            raise MecorError(
                f"lambdas={self.lambdas!r} must be {least} or more different positive numbers. 0 is always added."
            )

    def unused(self) -> Iterator[str]:
        """Give a warning's words for each option that was set, and has no effect on this call."""
        if not isinstance(self.n_boot, _Default) and "bootstrap" not in self.inference:
            yield (
                f"n_boot= has no effect, since the intervals are from inference={self.inference[0]!r}. For the "
                "bootstrap, pass inference='bootstrap' too."
            )
        for name in ("extrapolant", "lambdas", "n_sim"):
            if self.method != "simex" and getattr(self, name) != getattr(Options, name):
                yield f"{name}= has no effect, since the method is {self.method!r}. It is for method='simex'."
