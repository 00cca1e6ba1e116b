"""Reading the files that offices are given."""

__all__: list[str] = []
