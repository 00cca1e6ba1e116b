"""Weights that reproduce known totals."""

from sae_polars.survey.calibration.verbs import calibrate, poststratify, rake

__all__ = ["calibrate", "poststratify", "rake"]
