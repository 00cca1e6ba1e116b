"""From estimates to a release: benchmarking, checks, plots and reports."""

__all__: list[str] = []
