"""Unit-level models."""

__all__: list[str] = []
