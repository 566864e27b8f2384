"""The numerics, in NumPy and SciPy: cross-products, estimators and inference. Nothing here imports Polars."""
