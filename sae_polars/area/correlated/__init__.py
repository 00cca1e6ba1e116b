"""Area-level models whose effects are correlated over space, time or outcomes."""

__all__: list[str] = []
