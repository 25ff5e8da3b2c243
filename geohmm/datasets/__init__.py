"""Simulated look-alikes of the four studies of McClintock and Michelot (2018).

Every track, cube and parameter value here is made up, and computed when it is asked for.
"""

from geohmm.datasets.studies import elephants, fur_seals, grey_seals, turtles
from geohmm.datasets.study import Study

__all__ = ["Study", "elephants", "fur_seals", "grey_seals", "turtles"]
