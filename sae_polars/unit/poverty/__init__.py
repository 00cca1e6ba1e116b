"""Poverty mapping: predictions for every unit of a census."""

__all__: list[str] = []
