import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from geohmm.cli import main


@pytest.fixture
def geohmm(tmp_path, monkeypatch):
    """Run a command in an empty folder. Any exception that would be a traceback is raised."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("geohmm.io.html_report._DOTS_PER_INCH", 25)  # no test here looks at them

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def refused(geohmm, tmp_path):
    """Run a command that must fail with one message and write nothing; gives the message."""

    def run(*arguments):
        before = set(tmp_path.rglob("*"))
        result = geohmm(*arguments, status=1)
        assert result.stdout == "" and result.stderr.count("Error: ") == 1
        assert set(tmp_path.rglob("*")) == before
        return result.stderr.partition("Error: ")[2]

    return run


@pytest.fixture
def tags(tmp_path):
    """Three simulated animals, hourly for five days, also written to tags.csv."""
    rng, tracks = np.random.default_rng(0), []
    fast = np.arange(120) // 12 % 2 == 1
    for name in ("007", "Ada Two", "c"):
        turns = rng.vonmises(0, np.where(fast, 8, 1))
        moves = rng.gamma(6, np.where(fast, 150, 15)) * np.exp(1j * turns.cumsum())
        place = 10 + 50j + moves.cumsum() / 1e5
        time = pd.date_range("2024-05-01", periods=120, freq="h")
        columns = {"lon": place.real, "lat": place.imag, "temp": rng.normal(20, 3, 120)}
        tracks.append(
            pd.DataFrame({"id": name, "time": time, **columns}).round({"lon": 6, "lat": 6})
        )
    table = pd.concat(tracks, ignore_index=True).drop(index=50)
    table.to_csv(tmp_path / "tags.csv", index=False)
    return table
