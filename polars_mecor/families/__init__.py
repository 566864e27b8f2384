"""Models of the outcome. Any file here that defines `FAMILY` adds a choice of `family=`."""

import importlib
import pkgutil

from polars_mecor.families.family import Family


def _declared() -> dict[str, Family]:
    """Find the families in this folder, by their names."""
    modules = (importlib.import_module(f"{__name__}.{each.name}") for each in pkgutil.iter_modules(__path__))
    return {module.FAMILY.name: module.FAMILY for module in modules if hasattr(module, "FAMILY")}


FAMILIES = _declared()
