"""Standard errors when clusters, and not rows, are independent. Start with `covariance.py`."""
