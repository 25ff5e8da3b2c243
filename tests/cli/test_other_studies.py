"""Study files that name no streams, use a saved fit or only check; and ``run --json``."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr

import geohmm as gh
from geohmm.cli.study_file import read_study

TRACKS = 'tracks.files = "tags.csv"'
GREEN = 'covariates.green = { type = "Raster", path = "green.nc" }'
LABEL = ('saved = "a.geohmm"', 'output.export = "new.parquet"')


def study(*lines):
    Path("s.toml").write_text("\n".join(["version = 2", *lines]))
    return "s.toml"


def events(result):
    assert result.stderr == ""
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.fixture
def saved(geohmm, tags):
    """A fit of two-hourly steps, with a raster and the hour in Nairobi."""
    axes = {"lat": np.linspace(49, 51, 40), "lon": np.linspace(9, 11, 40)}
    green = xr.DataArray(np.random.default_rng(0).normal(size=(40, 40)), axes, name="green")
    green.to_netcdf("green.nc")
    sources = {"green": green, "hour": gh.Time("hour", timezone="Africa/Nairobi")}
    steps = gh.prepare(gh.read_tracks("tags.csv"), sources, interval="2h")
    model = gh.Model(["rest", "travel"], {"step": gh.Gamma()}, "green + cosinor(hour, 24)")
    gh.save(fit := gh.fit(model, steps, restarts=0), "a.geohmm")
    return fit, green


def test_a_model_without_streams_is_that_of_the_command(geohmm, tags):
    formula = "temp + cosinor(hour, 24)"
    model = f'model = {{ states = 2, transitions = "{formula}" }}'
    path = study(TRACKS, model, 'tracks.timezone = "+02:00"', 'output.save = "a.geohmm"')
    heard = events(geohmm("run", path, "--json"))
    options = "--transitions", formula, "--timezone", "+02:00"
    printed = geohmm("fit", "tags.csv", *options, "--out", "b.csv", "--save", "b.geohmm")
    pd.testing.assert_frame_equal(
        gh.load("a.geohmm").coefficients, gh.load("b.geohmm").coefficients
    )
    said = {kind: [e["text"] for e in heard if e["event"] == kind] for kind in ("result", "note")}
    assert said["result"][0].replace(", or a prior_sd", "") in printed.stdout  # it has no option
    assert f"Note: {said['note'][-1]}" in printed.stderr
    assert heard[-1] == {"event": "wrote", "path": "a.geohmm", "kind": "save"}
    progress = [e for e in heard if e["event"] == "progress"]
    assert [e["percent"] for e in progress] == sorted(e["percent"] for e in progress)
    assert [*{e["text"]: 0 for e in progress}] == ["Reading", "Preparing", "Fitting", "Writing"]


def test_the_routes_of_the_command_have_keys(geohmm, tags, refused):
    least = TRACKS, "model.states = 2", 'output.save = "a.geohmm"'
    plan = read_study(Path(study(*least, 'route = "joint"', "error = 30")))
    assert (plan.joint, plan.imputations, plan.error) == (True, None, 30.0)
    plan = read_study(Path(study(*least, 'route = "imputations"')))
    assert (plan.joint, plan.imputations, plan.error) == (False, 20, "auto")
    irregular = 'steps.interval = "irregular"'
    assert read_study(Path(study(*least, irregular))).model.time == "continuous"
    assert "selection" in refused("run", study(*least, irregular, 'model.selection = "temp"'))
    assert "no use for" in refused("run", study(*least, 'route = "joint"', 'error = "exact"'))


def test_an_error_is_one_event(geohmm, tags):
    (event,) = events(geohmm("run", study(TRACKS, "output.sav = 1"), "--json", status=1))
    assert event == {"event": "error", "text": event["text"]} and "'model'" in event["text"]


def test_a_saved_fit_labels_tracks_on_its_own_interval_and_clock(geohmm, saved, refused):
    assert "zone that it was fitted with" in refused("run", study(TRACKS, GREEN, *LABEL))
    zoned = TRACKS, 'tracks.timezone = "Africa/Nairobi"'
    tags = pd.read_csv("tags.csv")
    tags.assign(time=tags["time"] + "Z").to_csv("tags.csv", index=False)
    assert "needs 'green'" in refused("run", study(*zoned, *LABEL))
    assert "Share of the steps" in geohmm("run", study(*zoned, GREEN, *LABEL)).stdout
    found, expected = gpd.read_parquet("new.parquet"), saved[0].annotate()
    np.testing.assert_allclose(found["p_rest"], expected["p_rest"], atol=1e-12)


def test_a_saved_fit_does_not_take_argos_fixes_for_exact(saved, tags, refused):
    tags.assign(lc=np.resize(list("AB1"), len(tags))).to_csv("tags.csv", index=False)
    assert 'error = "exact"' in refused("run", study(TRACKS, GREEN, *LABEL))


def test_a_saved_fit_draws_its_map(geohmm, saved, refused):
    geohmm("run", study(LABEL[0], GREEN, 'output.state_map = "map.tif"'))
    expected = gh.state_map(saved[0], {"green": saved[1]}).to_array()
    with rioxarray.open_rasterio("map.tif") as found:
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        assert found.attrs["long_name"] == ("rest", "travel") and found[0].std() > 0.001
    for line, reason in {
        'output.selection_map = "b.tif"': "no habitat selection",
        LABEL[1]: "give both [tracks]",
        'output.state_map = "b.tif"\nmodel.states = 2': "no use for 'model'",
    }.items():
        assert reason in refused("run", study(LABEL[0], GREEN, line))


def test_a_study_that_only_checks(geohmm, tags):
    tags.loc[30, "lat"] += 5
    tags.to_csv("tags.csv", index=False)
    ran = geohmm("run", study(TRACKS, 'output.check = ["c.gpkg", "c.html"]'))
    assert ran.stdout.split("\n\n")[0] == geohmm("check", "tags.csv").stdout.split("\n\n")[0]
    assert gpd.read_file("c.gpkg", layer="animals")["fixes"].tolist() == [118, 120, 120]
    assert gpd.read_file("c.gpkg", layer="fixes")["gives_step"].sum() == 3 * 119 - 4
    assert gpd.read_file("c.gpkg", layer="removed").geometry.y.tolist() == [tags["lat"][30]]
    assert "Ada Two" in Path("c.html").read_text()
