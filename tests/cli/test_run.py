"""``geohmm run`` and the study file."""

import codecs
import json
import re
import socket
import tomllib
from contextlib import suppress
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import LocalCluster

import geohmm as gh
from geohmm.cli import pipeline, remedies
from geohmm.cli.study_file import read_study

MODEL = {"states": ["rest", "travel"], "streams": {"step": {"distribution": "Gamma"}}}
LEAST = {
    "version": 1,
    "tracks": {"files": "tags.csv"},
    "model": MODEL,
    "fit": {"restarts": 0},
    "output": {"save": "a.geohmm"},
}
IMPUTED = {"error": [{"type": "Constant", "sd": 20}], "imputations": {"count": 3, "seed": 4}}
COVARIATES = {
    "green": {"type": "Raster", "path": "cube.nc", "variable": "u", "method": "linear"},
    "cover": {
        "type": "Raster",
        "path": "cube.nc",
        "variable": "k",
        "classes": {"0": "a", "1": "b"},
    },
    "flow": {"type": "Flow", "path": "cube.nc", "variables": ["u", "v"]},
    "wind": {"type": "Direction", "column": "temp", "convention": "compass"},
    "den": {"type": "Center", "point": [10, 50.1], "crs": 4326},
    "zone": {"type": "Vector", "path": "zones.gpkg", "column": "use", "default": "open"},
    "warmth": {"type": "Sensor", "path": "tags.csv", "column": "temp", "how": "mean"},
    "hour": {"type": "Time", "kind": "hour"},
}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


@pytest.fixture
def study(tmp_path, tags):
    """Write the least study with some tables changed, or left out if None."""

    def write(**tables):
        contents = {key: value for key, value in (LEAST | tables).items() if value is not None}
        text = "\n".join(f"{key} = {toml(value)}" for key, value in contents.items())
        (tmp_path / "study.toml").write_text(text)
        return tmp_path / "study.toml"

    return write


@pytest.fixture
def cube(tmp_path):
    """A simulated cube, and a polygon, in files."""
    rng, axes = (
        np.random.default_rng(0),
        {"lat": np.linspace(49, 51, 9), "lon": np.linspace(9, 11, 9)},
    )
    data = xr.Dataset({name: (list(axes), rng.normal(size=(9, 9))) for name in "uv"}, axes)
    data["k"] = (data.u > 0).astype("int16")
    data.to_netcdf(tmp_path / "cube.nc")
    zones = gpd.GeoDataFrame({"use": ["park"]}, geometry=[shapely.box(9, 49, 10, 51)], crs=4326)
    zones.to_file(tmp_path / "zones.gpkg")
    return data


def test_every_kind_of_covariate_is_the_librarys(geohmm, study, cube, tags):
    geohmm("run", study(covariates=COVARIATES))
    sources = {
        "green": gh.Raster(cube.u, method="linear"),
        "cover": gh.Raster(cube.k, classes={0: "a", 1: "b"}),
        "flow": gh.Flow(cube.u, cube.v),
        "wind": gh.Direction("temp", "compass"),
        "den": gh.Center((10, 50.1)),
        "zone": gh.Vector(gpd.read_file("zones.gpkg"), "use", default="open"),
        "warmth": gh.Sensor(tags, "temp", "mean"),
        "hour": gh.Time("hour"),
    }
    expected = gh.prepare(tags, sources)
    pd.testing.assert_frame_equal(gh.load("a.geohmm").steps, expected, check_dtype=False)


def test_paths_start_from_the_studys_folder(geohmm, study, tmp_path):
    path, folder = study(tracks={"files": "t*.csv"}), tmp_path / "field [2024]"
    folder.mkdir()
    for file in (path, tmp_path / "tags.csv"):
        file.rename(folder / file.name)
    geohmm("run", "field [2024]/study.toml")
    assert len(gh.load(folder / "a.geohmm").steps) == 360


def test_imputations_on_a_cluster_and_from_a_checkpoint_equal_the_librarys(geohmm, study, tags):
    draws = gh.fit_ctcrw(tags, error=20).draw(3, seed=4)
    expected = gh.fit_imputations(gh.Model.from_dict(MODEL), draws, restarts=0).coefficients
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        settings = IMPUTED["imputations"] | {"checkpoint": "kept"}
        remote = settings | {"scheduler": cluster.scheduler_address}
        geohmm("run", study(error=IMPUTED["error"], imputations=remote))
        assert cluster.scheduler.n_tasks >= 3
    pd.testing.assert_frame_equal(gh.load("a.geohmm").coefficients, expected)
    kept = {path: path.stat().st_mtime_ns for path in Path("kept").iterdir()}
    geohmm("run", study(error=IMPUTED["error"], imputations=settings), "--overwrite")
    pd.testing.assert_frame_equal(gh.load("a.geohmm").coefficients, expected)
    assert len(kept) > 3 and kept == {path: path.stat().st_mtime_ns for path in kept}


def test_a_scheduler_that_does_not_answer(refused, study, monkeypatch):
    monkeypatch.setattr(pipeline, "CONNECT_SECONDS", 0.2)
    monkeypatch.setattr(gh, "fit_ctcrw", pytest.fail)
    with socket.socket() as ours:  # bound, so that nothing else has the port, but not listening
        ours.bind(("127.0.0.1", 0))
        imputations = {"count": 2, "scheduler": f"tcp://127.0.0.1:{ours.getsockname()[1]}"}
        assert "Cannot reach" in refused("run", study(imputations=imputations))


def test_a_remote_scheduler_needs_consent(study):
    path = study(imputations={"count": 2, "scheduler": "cluster.invalid:8786"})
    with pytest.raises(gh.GeohmmError, match="--allow-remote"):
        read_study(path)  # reading connects to nothing
    assert read_study(path, allow_remote=True).imputation.scheduler == "cluster.invalid:8786"


def test_a_remote_cube_needs_consent(refused, study, monkeypatch):
    monkeypatch.setattr(gh, "Raster", pytest.fail)
    covariates = {"sst": {"type": "Raster", "path": "memory://sst.zarr"}}
    assert "--allow-remote" in refused("run", study(covariates=covariates))


def test_a_zarr_store_with_pickles_is_not_opened(refused, study):
    Path("cube.zarr/u").mkdir(parents=True)
    Path("cube.zarr/u/.zarray").write_text(r'{"filters": [{"id":"p\u0069ckle"}]}')
    assert "pickled" in refused(
        "run", study(covariates={"u": {"type": "Raster", "path": "cube.zarr"}})
    )


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"version": None}, "version = 2"),
        ({"version": 3, "novelty": 1}, "Upgrade geohmm"),
        ({"outputs": {}}, "Unknown key 'outputs' in the study. Did you mean 'output'?"),
        ({"model": None}, "lacks the key 'model'"),
        ({"tracks": {"file": "tags.csv"}}, "'file' in [tracks]. Did you mean 'files'?"),
        ({"tracks": {"files": "data\tags.csv"}}, "Write / for \\"),
        ({"tracks": {"files": "tags.csv", "animals": [7]}}, "text in quotes"),
        ({"steps": {"interval": 1}}, 'a duration such as "2h"'),
        ({"steps": {"max_gap": "long"}, **IMPUTED}, "not a duration"),
        ({"steps": {"tolerance": "5min"}, **IMPUTED}, "Remove 'tolerance'"),
        ({"model": MODEL | {"transition": "1"}}, "[model]: Unknown key 'transition'"),
        ({"model": MODEL | {"transitions": "__import__('os').mkdir('x')"}}, "formula"),
        ({"model": MODEL | {"transitions": "tmp"}, **IMPUTED}, "Unknown column 'tmp'"),
        ({"model": MODEL | {"transitions": "temp"}, **IMPUTED}, "constant for each animal"),
        ({"covariates": {"a": {"type": "eval"}}}, "Unknown type 'eval' in [covariates.a]"),
        ({"covariates": {"a": {"type": "Time", "kind": "hour", "tz": "UTC"}}}, "key 'tz'"),
        ({"covariates": {"a": {"type": "Raster", "path": "no.tif"}}}, "no file"),
        ({"covariates": {"a": {"type": "Center"}}}, "either 'path' or 'point'"),
        ({"covariates": {"step": COVARIATES["hour"]}}, "overwrite the column 'step'"),
        ({"error": IMPUTED["error"]}, "only with [imputations]"),
        ({"imputations": {"count": 1}}, "from 2 to 100,000"),
        ({"imputations": {"count": 2, "avoid_land": True}}, "needs 'land'"),
        ({"imputations": {"count": 2, "checkpoint": "tags.csv/x"}}, "needs a folder"),
        ({"imputations": {"count": 2, "scheduler": "threads"}}, "address must be like"),
        ({"output": {}}, "names no file"),
        ({"output": {"save": "start.pth"}}, "must end in .geohmm"),
        ({"output": {"export": ["a.csv", "./a.csv"]}}, "Two outputs"),
        ({"output": {"export": "tags.csv"}}, "is an input"),
        ({"output": {"export": [{"path": "a.csv", "layers": "ellipses"}]}}, "pooled fit"),
    ],
)
def test_a_mistake_is_named_before_the_long_work(refused, study, monkeypatch, tables, message):
    monkeypatch.setattr(remedies, "fit", pytest.fail)
    monkeypatch.setattr(gh, "fit_ctcrw", pytest.fail)
    assert message in refused("run", study(**tables))


@pytest.mark.parametrize("tables", [{}, IMPUTED])
def test_check_finds_a_wrong_constraint_and_writes_nothing(geohmm, refused, study, tables):
    assert "nothing wrong" in geohmm("run", study(**tables), "--check").stdout
    assert not Path("a.geohmm").exists()
    model = MODEL | {"constraints": ["step.mean[sleep] <= 5"]}
    assert "sleep" in refused("run", study(model=model, **tables), "--check")


def test_the_file_as_editors_save_it(study):
    path = study()
    text, expected = path.read_text() + "\n# Müller\n", read_study(path)
    for data in (codecs.BOM_UTF8 + text.encode(), text.replace("\n", "\r\n").encode("utf-16")):
        path.write_bytes(data)
        assert read_study(path) == expected
    wrong = {
        "Save it as UTF-8": text.encode("cp1252"),
        r"reads 'a =\\xa01'": "a =\xa01".encode(),
        "write / for": rb'files = "C:\Users"',
        "at most 256 KiB": b"#" * 300_000,
        "not valid TOML": b"a = " + b"[" * 100_000,
        "nested more than": b"a." * 50 + b"a = 1",
    }
    for message, data in wrong.items():
        path.write_bytes(data)
        with pytest.raises(gh.GeohmmError, match=message):
            read_study(path)


FULL = {
    "tracks": {"files": ["tags.csv"], "animals": "c", "time": "time", "crs": "EPSG:4326"},
    "steps": {"interval": "1h", "max_gap": "1D"},
    "covariates": {key: COVARIATES[key] for key in ("green", "den", "hour")},
    "model": MODEL | {"transitions": {"rest -> *": "hour"}, "prior_sd": 10, "dwell": "geometric"},
    "fit": {"seed": 1, "start": {"step.mean": [100, 900]}},
    "error": [{"type": "ArgosClass", "column": "lc", "sd": {"3": [2, 1]}, "estimate": ["A"]}],
    "imputations": {"count": 2, "start": "2024-05-01", "max_speed": 3, "checkpoint": "kept"},
    "output": {"export": [{"path": "a.csv", "layers": "steps"}], "report": "a.html"},
}
VALUES = [True, False, 0, -1, 2**70, 1.5, float("nan"), "", "x", "~x/", "*", "\0", "x" * 5000]
VALUES += [[], [[]], ["x"], [1, 2], [{}], {}, {"x": 1}, {"x": {"y": []}}]


def places(node):
    """Every container with each of its keys."""
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_any_value_anywhere_is_read_or_refused(study, cube):
    rng, refusals = np.random.default_rng(0), 0
    read_study(study(**FULL)).check_outputs(False)
    for _ in range(400):
        contents = json.loads(json.dumps(FULL))
        options = list(places(contents))
        node, key = options[rng.integers(len(options))]
        node[key] = VALUES[rng.integers(len(VALUES))]
        try:
            read_study(study(**contents)).check_outputs(False)
        except gh.GeohmmError:
            refusals += 1
    assert refusals > 250


def test_an_unknown_key_anywhere_is_refused_by_name(study, cube):
    contents = json.loads(json.dumps(FULL))
    named_by_user = (contents["fit"]["start"], contents["error"][0]["sd"])
    tables = {id(node): node for node, _ in places(contents) if isinstance(node, dict)}
    for table in (table for table in tables.values() if table not in named_by_user):
        table["stray"] = "1"
        with pytest.raises(gh.GeohmmError, match="stray"):
            read_study(study(**contents))
        del table["stray"]


def test_mangled_text_is_read_or_refused(study):
    path, rng, invalid = study(), np.random.default_rng(1), 0
    data = path.read_bytes()
    for _ in range(300):
        start = rng.integers(len(data))
        noise = rng.choice(list(b"\"'[]{}=,.\\\n#0e\xff"), rng.integers(3)).astype("u1").tobytes()
        path.write_bytes(mangled := data[:start] + noise + data[start + rng.integers(4) :])
        try:
            tomllib.loads(mangled.decode())
        except ValueError:
            invalid += 1
            with pytest.raises(gh.GeohmmError):
                read_study(path)
        else:
            with suppress(gh.GeohmmError):
                assert read_study(path).files == [path.with_name("tags.csv")]
    assert 100 < invalid < 300


def test_the_study_in_the_help_runs(geohmm, tags):
    text = re.search(r"version = 2.*states = 2", geohmm("run", "--help").stdout, re.DOTALL)[0]
    Path("study.toml").write_text(text)
    Path("tags.csv").rename("collars.csv")
    geohmm("run", "study.toml")
    assert len(gpd.read_file("states.gpkg", layer="fixes")) == 360


STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("version*.toml")))
def test_studies_of_every_version_still_run(name, geohmm, tags, cube):
    """These files are never changed."""
    Path("study.toml").write_text(text := (STORED / name).read_text())
    if "earlier.geohmm" in text:
        gh.save(gh.fit(gh.Model.from_dict(MODEL), gh.prepare(tags), restarts=0), "earlier.geohmm")
    geohmm("run", "study.toml")
    outputs = re.findall(r'"(a\.\w+)"', text)
    assert outputs and all(Path(each).stat().st_size for each in outputs)
