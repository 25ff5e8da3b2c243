"""``geohmm fit`` and ``geohmm demo``, and what all commands share."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from geohmm.cli import remedies
from geohmm.io.gis import writers

STREAMS = {"step": gh.Gamma(), "angle": gh.WrappedCauchy()}
FIT = ("fit", "tags.csv", "--out", "a.gpkg", "--restarts", 0)


def fixes(path="a.gpkg"):
    return gpd.read_file(path, layer="fixes")


def test_the_elephant(geohmm, shared):
    file = shared / "data" / "elephants_movebank.csv.gz"
    result = geohmm("fit", file, "--id", "Salif Keita", "--states", 2, "--out", "a.gpkg")
    rows = fixes()
    assert len(rows) == 22_134 and set(rows["id"]) == {"Salif Keita"} and rows.crs == "EPSG:4326"
    assert (rows["state"] == "state1").mean() == pytest.approx(0.74, abs=0.02)
    line = next(line for line in result.stdout.splitlines() if line.startswith("step.mean"))
    assert "Converged" in result.stdout and line.endswith(" m")


def test_the_buffalo(geohmm, shared):
    result = geohmm("fit", shared / "data" / "buffalo_movebank.csv.gz", "--out", "a.gpkg")
    rows = fixes()
    assert "Converged" in result.stdout and "duplicate time" in result.stderr
    assert rows["id"].nunique() == 6 and set(rows["state"].dropna()) == {"state1", "state2"}


def test_elk_without_times_turn_back_when_encamped(geohmm, shared):
    geohmm("fit", shared / "data" / "elk.csv", "--angle-mean", "--out", "a.gpkg")
    estimates = gpd.read_file("a.gpkg", layer="parameters").set_index("name")["estimate"]
    assert abs(estimates["angle.mean[state1]"]) > 2.5 and len(fixes()) == 735


def test_the_command_gives_what_the_library_gives(geohmm, tags):
    options = ["--states", "rest, travel", "--transitions", "temp + cosinor(hour, 24)"]
    options += ["--id", "007", "--id", "c", "--timezone", "Asia/Tokyo", "--interval", "1h"]
    result = geohmm(*FIT, *options, "--save", "a.geohmm")
    tracks = gh.read_tracks(tags[tags["id"] != "Ada Two"], timezone="Asia/Tokyo", quiet=True)
    steps = gh.prepare(tracks, {"hour": gh.Time("hour", timezone="Asia/Tokyo")})
    model = gh.Model(["rest", "travel"], STREAMS, "temp + cosinor(hour, 24)")
    expected = gh.fit(model, steps, restarts=0)
    assert gh.load("a.geohmm").log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert fixes()["state"].tolist() == expected.annotate()["state"].tolist()
    assert fixes()["hour"][0] == 0 and "'hour' from the times, in Asia/Tokyo" in result.stderr


def test_a_report_is_written(geohmm, tags):
    geohmm(*FIT, "--states", "rest,travel", "--id", "c", "--report", "a.html")
    assert "travel" in Path("a.html").read_text(encoding="utf-8")


def test_a_files_own_column_comes_before_the_clock(geohmm, tags):
    tags.assign(sun_altitude=tags["temp"]).to_csv("tags.csv", index=False)
    geohmm(*FIT, "--transitions", "sun_altitude")
    np.testing.assert_array_equal(fixes()["sun_altitude"], fixes()["temp"])


def test_warnings_are_plain_lines_on_standard_error(geohmm, tags):
    result = geohmm(*FIT)
    assert "Note: The interval is 1 h" in result.stderr and "pass --interval" in result.stderr
    assert ".py" not in result.stderr and "Warning" not in result.stdout


def test_an_ambiguous_file_is_settled_by_the_option_that_its_error_names(geohmm, refused, tags):
    tags = tags.assign(day=tags["time"].dt.strftime("%d/%m/%Y"), clock=tags["time"].dt.time)
    tags = tags.drop(columns="time").rename(columns={"lon": "a", "lat": "b", "id": "beast"})
    tags.to_csv("tags.csv", index=False, sep=";", decimal=",")
    options = ["--id-column", "beast", "--time-column", "day", "--time-column", "clock"]
    assert '--x "longitude", --y "latitude"' in refused(*FIT, *options)
    options += ["--x", "a", "--y", "b", "--crs", "EPSG:4326"]
    assert "Pass --dayfirst or --monthfirst." in refused(*FIT, *options)
    geohmm(*FIT, *options, "--dayfirst")
    assert fixes()["time"].max() == pd.Timestamp("2024-05-05 23:00Z")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--id", "ada two"], "Did you mean 'Ada Two'"),
        (["--states", "two"], "--states takes a count"),
        (["--states", "0"], "states"),
        (["--interval", "5"], '--interval "5" is not a duration'),
        (["--transitions", "tmp"], "Did you mean 'temp'"),
        (["--transitions", "open('x', 'w')"], "formula"),
        (["--timezone", "Mars/Olympus"], "Mars/Olympus"),
        (["--no-time", "--time-column", "time"], "contradict"),
        (["--out", "a.shp"], "Shapefile"),
        (["--out", "nowhere/a.gpkg"], "no folder"),
        (["--out", "tags.csv", "--overwrite"], "is an input"),
        (["--out", "a.geojson", "--crs", "planar", "--x", "lon", "--y", "lat"], "--crs"),
        (["--report", "a.pdf"], "must end in .html"),
        (["absent.csv"], "no file"),
    ],
)
def test_a_mistake_is_one_message_before_any_fit(refused, tags, monkeypatch, options, message):
    monkeypatch.setattr(remedies, "fit", pytest.fail)
    assert message in refused(*FIT, *options)


def test_an_existing_output_is_refused_before_the_tracks_are_read(geohmm, refused, tags):
    Path("a.gpkg").write_text("earlier")
    assert "--overwrite" in refused(*FIT) and Path("a.gpkg").read_text() == "earlier"
    assert "Read " not in geohmm(*FIT, status=1).stderr
    geohmm(*FIT, "--overwrite")
    assert len(fixes()) == 360


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_writing_leaves_earlier_output_whole(geohmm, tags, monkeypatch, stop):
    Path("a.gpkg").write_text("earlier")
    monkeypatch.setattr(writers, "qml", lambda *_: signal.raise_signal(stop))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        result = geohmm(*FIT, "--overwrite", status=130)
    finally:
        signal.signal(signal.SIGINT, before)
    assert "Interrupted" in result.stderr and Path("a.gpkg").read_text() == "earlier"
    assert sorted(os.listdir()) == ["a.gpkg", "tags.csv"]


def test_one_failed_output_loses_neither_the_others_nor_the_summary(geohmm, tags, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(writers, "write_geopackage", full_disk)
    result = geohmm(*FIT, "--save", "a.geohmm", status=1)
    assert "Cannot write a.gpkg: No space left" in result.stderr
    assert gh.load("a.geohmm").summary() in result.stdout


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "geohmm", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--transitions" in result.stdout and "click" in loaded and "numpy" not in loaded


def test_compiling_is_announced_once(geohmm, tags, monkeypatch):
    import numba

    def compiling_twice(*arguments, **options):
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
        return gh.fit(*arguments, **options)

    monkeypatch.setattr(remedies, "fit", compiling_twice)
    assert geohmm(*FIT).stderr.count("Compiling") == 1


def test_the_demo_runs_twice_but_replaces_only_its_own_file(geohmm, refused):
    geohmm("demo")
    result = geohmm("demo")
    assert "Simulated" in result.stdout and "Converged" in result.stdout
    rows = fixes("geohmm-demo.gpkg")
    assert (rows["state"] == gh.datasets.elephants().truth["state"].astype(str)).mean() > 0.9
    rows[:3].to_file("geohmm-demo.gpkg", layer="mine")
    assert "--overwrite" in refused("demo")
