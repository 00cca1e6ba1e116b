"""Estimators that borrow strength without a variance model."""

__all__: list[str] = []
