"""Optional dependencies, imported on use."""

import importlib
from typing import Any

from polars_mecor.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say how to install the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. "
            f'Run: pip install "polars-mecor[{extra}]" (in a clone: pip install ".[{extra}]").'
        ) from error
