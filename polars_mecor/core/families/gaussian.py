"""The linear model, which is fitted from cross-products alone."""

from polars_mecor.core.families.family import Family

FAMILY = Family(name="gaussian", title="linear")
