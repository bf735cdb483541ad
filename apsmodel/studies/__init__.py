"""Comparing variants: `compare`, the `Study` that it returns, its store and its plots."""
