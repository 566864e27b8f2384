"""`df.mecor` and `lf.mecor`, which only pass the frame on to the verbs."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import polars as pl

from polars_mecor import api
from polars_mecor.docstrings import without_data

P = ParamSpec("P")
R = TypeVar("R")


def _method(verb: Callable[Concatenate[Any, P], R]) -> Callable[Concatenate["Namespace", P], R]:
    @functools.wraps(verb)
    def method(self: "Namespace", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return verb(self._frame, *args, **kwargs)

    method.__doc__ = without_data(verb)
    # Type checkers can't see a namespace, so its types would only lengthen help().
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(verb).parameters.values()]
    vars(method)["__signature__"] = inspect.Signature(parameters)
    return method


class Namespace:
    """The verbs: `debias`, `regcal`, `moments`, `mle`, `simex`, `shares`, `statistic` and `fit`."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    debias = _method(api.debias)
    regcal = _method(api.regcal)
    moments = _method(api.moments)
    mle = _method(api.mle)
    simex = _method(api.simex)
    shares = _method(api.shares)
    statistic = _method(api.statistic)
    fit = _method(api.fit)


def register() -> None:
    pl.api.register_dataframe_namespace("mecor")(Namespace)
    pl.api.register_lazyframe_namespace("mecor")(Namespace)
    # Polars' own accessor caches the namespace on the frame. That cycle would keep a large frame alive.
    for frame in (pl.DataFrame, pl.LazyFrame):
        setattr(frame, "mecor", property(Namespace))  # noqa: B010
