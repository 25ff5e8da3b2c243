"""Times in any common spelling, as UTC."""

import pandas as pd

from geohmm.tracks.columns import Choices


def parse_times(parts: pd.DataFrame, choices: Choices, notes: list[str]) -> pd.Series:
    """The times in a column, in UTC."""
    return pd.to_datetime(parts.iloc[:, 0], utc=True, format="ISO8601").dt.as_unit("ns")
