"""Tracks from a model, through its covariates; tags that observe them; checks and maps of a fit."""

from geohmm.simulation.observation import observe
from geohmm.simulation.tracks import simulate

__all__ = ["observe", "simulate"]
