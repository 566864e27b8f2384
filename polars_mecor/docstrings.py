"""Give each verb's `help()` the arguments that it shares with `fit`, which are written only in `fit`'s docstring."""

import inspect
import re
from collections.abc import Callable
from typing import Any

SECTION = re.compile(r"^Args:\n((?:    .*\n)+)", re.MULTILINE)
ENTRY = re.compile(r"^    (\w+): .*\n(?:        .*\n)*", re.MULTILINE)
POINTER = " The other arguments are those of `fit`."
"""The sentence that stands for the shared arguments where the source itself is read, as on the manual's site."""


def _entries(function: Callable[..., Any]) -> dict[str, str]:
    """Read the lines of a docstring's `Args`, by the name of their argument."""
    section = SECTION.search(inspect.getdoc(function) or "")
    return {match[1]: match[0] for match in ENTRY.finditer(section[1])} if section else {}


def share_arguments(source: Callable[..., Any], *verbs: Callable[..., Any]) -> None:
    """Complete each verb's `Args` from those of the `source`, in the order of its own signature."""
    for verb in verbs:
        if text := inspect.getdoc(verb):  # Python may have been told to drop docstrings.
            entries = _entries(source) | _entries(verb)
            section = "Args:\n" + "".join(entries[name] for name in inspect.signature(verb).parameters)
            verb.__doc__ = SECTION.sub(section, text).replace(POINTER, "")


def without_data(verb: Callable[..., Any]) -> str:
    """Give a verb's docstring as a method of the namespace has it, where the frame itself is the data."""
    return (inspect.getdoc(verb) or "").replace(_entries(verb).get("data", ""), "")
