"""The coverage study. Run it with `python -m tests.simulation`."""
