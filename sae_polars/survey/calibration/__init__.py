"""Weights that reproduce known totals."""

__all__: list[str] = []
