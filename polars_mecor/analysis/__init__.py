"""Run one method on a model: its estimate, its checks and its intervals."""
