"""Models of the error."""
