"""Figures from plain arrays. Internal: each result's `plot` method loads what it needs on first use."""
