"""Polars: five steps take the caller's columns to the core, each a function from one frozen value to the next.

`source` → `Table`, `resolve` → `Resolved`, `learn` → `Learned`, `layout` → `Plan`, `read` → chunks of numbers.
"""
