"""Empirical and hierarchical Bayes."""

__all__: list[str] = []
