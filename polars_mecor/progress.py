"""Progress bars for long work."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from polars_mecor.extras import require

QUIET_SECONDS = 2.0


def _someone_is_watching() -> bool:
    """Say whether this is a notebook or a terminal. `sys.stderr` may be None, closed, or any object that can write."""
    with suppress(AttributeError, ValueError, OSError, NotImplementedError):
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


@contextmanager
def bar(show: bool | None, label: str, unit: str, total: int | None) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. With `show=None` the bar appears only on long work that is watched."""
    if (
        show is False
        or sys.stderr is None
        or (show is None and not (_someone_is_watching() and importlib.util.find_spec("tqdm")))
    ):
        yield lambda _: None
        return
    tqdm = require("tqdm", "progress", "progress=True").tqdm
    delay = 0 if show else QUIET_SECONDS
    with tqdm(desc=label, unit=f" {unit}", total=total, unit_scale=unit == "rows", leave=False, delay=delay) as shown:
        yield shown.update
