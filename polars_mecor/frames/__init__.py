"""Polars: five steps take the caller's columns to the core. Each uses only what the earlier ones gave.

`source` → `Table`, `resolve` → `Resolved`, `learn` → `Learned`, `layout` → `Plan`, `read` → chunks of numbers.
`source` also runs the query for the last three, as `Fetched`.
"""
