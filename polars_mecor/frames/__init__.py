"""Polars: resolve columns, plan subsets and replicate means lazily, and stream blocks of numbers to the core."""
