"""Each remedy that a message names is followed, as printed, to a result."""

import re
import shlex
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from geohmm._errors import advice_for, option, reading
from geohmm.cli import remedies

FIT = ("fit", "tags.csv", "--out", "a.gpkg", "--restarts", 0)


def stamped(layout):
    return lambda tags: tags.assign(time=tags["time"].dt.strftime(layout))


def in_hours(tags):
    return tags.assign(time=(tags["time"] - tags["time"].min()).dt.total_seconds() / 3600)


def in_metres(tags):
    return tags.assign(lon=tags["lon"] * 7e4, lat=tags["lat"] * 1e5)


def with_commas(tags):
    x, y = (
        ((tags[name] - low) * 1e5).map("{:,.0f}".format) for name, low in (("lon", 7), ("lat", 47))
    )
    return tags.drop(columns=["lon", "lat", "temp"]).assign(x=x, y=y)


def as_dated(tags):
    return tags.rename(columns={"time": "seen"}).assign(sent=tags["time"] + pd.Timedelta("1D"))


# What spoils the file, and the option that the error must name first.
SPOILT = {
    "--dayfirst": stamped("%d/%m/%Y %H:%M"),
    "--timezone": lambda tags: tags.rename(columns={"time": "local_time"}),
    "--time-unit": in_hours,
    "--time-column": as_dated,
    "--id-column": lambda tags: tags.rename(columns={"id": "beast"}),
    "--crs": in_metres,
    "--decimal": with_commas,
}


@pytest.mark.parametrize("flag", SPOILT)
def test_the_remedy_for_a_file_works_in_every_voice(geohmm, refused, tags, flag):
    SPOILT[flag](tags).to_csv("tags.csv", index=False)
    remedy = shlex.split(re.search(r'--[a-z-]+( "[^"]*")?', refused(*FIT))[0])
    assert remedy[0] == flag
    geohmm(*FIT, *remedy, "--out", "a.csv")
    assert pd.read_csv("a.csv")["state"].nunique() == 2

    study = "version = 1\noutput.save = 'a.geohmm'\nmodel.states = 2\n"
    study += "model.streams.step.distribution = 'Gamma'\n[tracks]\nfiles = 'tags.csv'\n"
    Path("a.toml").write_text(study)
    key = re.search(r"(\w+ = \S+) in \[tracks\]", refused("run", "a.toml"))[1]
    Path("a.toml").write_text(study + key)
    assert "nothing wrong" in geohmm("run", "a.toml", "--check").stdout

    with pytest.raises(gh.GeohmmError) as refusal:
        gh.read_tracks("tags.csv")
    call = re.search(r"gh\.read_tracks\(.*?\)", str(refusal.value))[0]
    assert len(eval(call.replace("...", "'tags.csv'"))) == 3


def test_every_option_that_advice_names_exists():
    from geohmm.cli import commands

    source = "".join(
        path.read_text("utf-8") for path in Path(gh.__file__).parent.glob("tracks/**/*.py")
    )
    names = set(re.findall(r"""(?:option|reading)\(["']?(\w+)["'=]""", source))
    flags = {flag for each in commands.fit.params for flag in (*each.opts, *each.secondary_opts)}
    with advice_for("command"):
        assert len(names) > 15 and {option(name) for name in names} <= flags
        assert {option(name, False) for name in ("id", "time", "screen", "dayfirst")} <= flags
        assert reading(time=["a b", "c"]) == '--time-column "a b" --time-column "c"'


def test_gaps_in_a_covariate_are_filled_on_request(geohmm, refused, tags):
    tags["temp"] = tags["time"].dt.hour * 1.0
    tags["cover"] = np.where(tags.index % 7 < 3, "wood", "field")
    tags.loc[[0, 5, 6, 120], ["temp", "cover"]] = np.nan
    tags.to_csv("tags.csv", index=False)
    formula = ("--transitions", "temp + cover")
    assert "--fill-gaps" in refused(*FIT, *formula)
    assert "Filled 'temp' on 5 rows" in geohmm(*FIT, *formula, "--fill-gaps").stderr
    rows = gpd.read_file("a.gpkg", layer="fixes")
    assert rows["temp"][[0, 5, 6, 120]].tolist() == [1, 5, 6, 1] and rows["cover"][6] == "field"
    tags.assign(temp=tags["temp"].mask(tags["id"] == "c")).to_csv("tags.csv", index=False)
    assert "no value at all for c" in refused(*FIT, *formula, "--fill-gaps", "--overwrite")


def test_turns_that_reverse_are_found(geohmm, tags, monkeypatch):
    rng, fast = np.random.default_rng(1), np.arange(len(tags)) // 12 % 2 == 1
    turns = rng.vonmises(np.where(fast, 0, np.pi), 2)
    place = (
        10
        + 50j
        + np.cumsum(rng.gamma(6, np.where(fast, 150, 15)) * np.exp(1j * turns.cumsum())) / 1e5
    )
    tags.assign(lon=place.real, lat=place.imag).to_csv("tags.csv", index=False)
    assert "Estimated the mean turn" in geohmm(*FIT).stderr
    estimates = gpd.read_file("a.gpkg", layer="parameters").set_index("name")["estimate"]
    assert abs(estimates["angle.mean[state1]"]) > 2.8 > 0.3 > abs(estimates["angle.mean[state2]"])
    held = geohmm(*FIT, "--overwrite", "--no-angle-mean").stderr
    assert "--angle-mean" in held and "Estimated the mean turn" not in held

    fitted = []
    monkeypatch.setattr(remedies, "_PART_ROWS", 120)
    monkeypatch.setattr(remedies, "_LEAST_SAVING", 1.5)
    monkeypatch.setattr(
        remedies, "fit", lambda model, steps, **_: fitted.append(len(steps)) or gh.fit(model, steps)
    )
    assert "Estimated the mean turn" in geohmm(*FIT, "--overwrite").stderr
    assert fitted == [120, 120, 360]  # a part settles it, and the whole is fitted once
    again = gpd.read_file("a.gpkg", layer="parameters").set_index("name")["estimate"]
    pd.testing.assert_series_equal(again, estimates)


def test_a_dead_tag_leads_the_output_and_is_trimmed_as_advised(geohmm, tags):
    last = tags.iloc[[-1] * 200].reset_index(drop=True)
    noise = np.random.default_rng(0).normal(0, 3e-5, (2, 200))
    time = last["time"] + pd.to_timedelta(last.index + 1, "h")
    dead = last.assign(time=time, lon=last["lon"] + noise[0], lat=last["lat"] + noise[1])
    pd.concat([tags, dead]).to_csv("tags.csv", index=False)
    lines = [line for line in geohmm(*FIT).stderr.splitlines() if re.match("Warning|Note", line)]
    assert lines[0].startswith("Warning: c did not move") and "--trim-motionless" in lines[0]
    kinds = [line.partition(":")[0] for line in lines]
    assert kinds == sorted(kinds, reverse=True) and "The interval is" in lines[kinds.index("Note")]
    assert "Warning" not in geohmm(*FIT, "--overwrite", "--trim-motionless").stderr
    assert len(gpd.read_file("a.gpkg", layer="removed")) == pytest.approx(200, abs=3)
