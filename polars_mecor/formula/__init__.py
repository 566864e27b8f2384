"""Formulas. Each term becomes our studies and Polars expressions. No code is run."""
