"""Outcome models beyond least squares."""
