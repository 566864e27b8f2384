"""The frames, the summary and the `Fit` of shares."""
