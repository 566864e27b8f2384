"""Models of the outcome. Each family is declared in its own file, and listed here."""

from polars_mecor.core.families import binomial, cox, gaussian, poisson

FAMILIES = {each.FAMILY.name: each.FAMILY for each in (gaussian, binomial, poisson, cox)}
