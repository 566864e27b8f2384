"""What the caller gets back: tidy frames, the Fit, its summary and its plots."""
