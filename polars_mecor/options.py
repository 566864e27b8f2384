"""The choices that shape a fit, checked once."""

import secrets
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, get_args

from polars_mecor.errors import MecorError, listed

MethodName: TypeAlias = Literal["standard", "validation", "efficient", "blup", "mle", "simex", "debias", "shares"]
Inference: TypeAlias = Literal["sandwich", "delta", "zerovar", "fieller", "bootstrap"]
FamilyName: TypeAlias = Literal["gaussian", "binomial", "poisson", "cox"]
"""For type checkers alone. `support.py` checks a call against the families that are declared."""
Internal: TypeAlias = Literal["mle", "regcal"]
ExtrapolantName: TypeAlias = Literal["linear", "quadratic", "rational"]
Missing: TypeAlias = Literal["drop", "raise"]

LAMBDAS = (0.5, 1.0, 1.5, 2.0)


def choose(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise MecorError(f"{name}={value!r} is not known here. Choose from {listed(choices)}.")


def _whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise MecorError(f"{name}={value!r} must be a whole number, {least} or more.")


@dataclass(frozen=True, kw_only=True)
class Options:
    method: MethodName
    inference: tuple[Inference, ...]
    alpha: float
    n_boot: int
    seed: int | None
    missing: Missing
    progress: bool | None
    family: FamilyName = "gaussian"
    internal: Internal = "mle"
    exponentiate: bool = False
    extrapolant: ExtrapolantName = "quadratic"
    lambdas: tuple[float, ...] = LAMBDAS
    n_sim: int = 200
    entropy: int = field(init=False)
    """The seed, or a fresh one."""

    def __post_init__(self) -> None:
        choices = {
            "method": MethodName,
            "internal": Internal,
            "extrapolant": ExtrapolantName,
            "missing": Missing,
        }
        for name, kind in choices.items():
            choose(name, getattr(self, name), get_args(kind))
        for each in self.inference or [()]:
            choose("inference", each, get_args(Inference))
        if not isinstance(self.alpha, Real) or not 0 < float(self.alpha) < 1:
            raise MecorError(f"alpha={self.alpha!r} must lie between 0 and 1. For a 95% interval use 0.05.")
        _whole("n_boot", self.n_boot, 2)
        _whole("n_sim", self.n_sim, 2)
        if self.seed is not None:
            _whole("seed", self.seed, 0)
        object.__setattr__(self, "entropy", secrets.randbits(63) if self.seed is None else int(self.seed))
        least = 1 if self.extrapolant == "linear" else 2
        positive = all(isinstance(each, Real) and 0 < float(each) < float("inf") for each in self.lambdas)
        if not positive or len(set(self.lambdas)) < max(least, len(self.lambdas)):
            raise MecorError(
                f"lambdas={self.lambdas!r} must be {least} or more different positive numbers. 0 is always added."
            )
