"""Batched arithmetic that knows no statistics."""
