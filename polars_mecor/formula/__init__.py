"""Formulas. formulaic splits one into terms, which become our studies and Polars expressions. No code is run."""
