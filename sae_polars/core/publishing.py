"""The methods of `Fit` that the publish layer supplies."""


class Publishable:
    """Diagnostics, plots and reports of a fit."""
