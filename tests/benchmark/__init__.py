"""The benchmark. Run it with `python -m tests.benchmark`."""
