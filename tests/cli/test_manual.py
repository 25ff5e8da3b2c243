"""The study files and command lines of the manual, and of --help."""

import re
import shlex
from pathlib import Path

import geopandas as gpd

import geohmm as gh

PAGE = Path(__file__).resolve().parents[2] / "docs" / "commands.md"


def test_the_examples_of_the_manual_run(geohmm):
    blocks = re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    for language, text in blocks:
        if language == "python":
            exec(text, {})
        elif language == "toml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        else:
            for line in text.replace("\\\n", " ").splitlines():
                geohmm(*shlex.split(line)[1:])
    assert gh.load("two.geohmm").converged and gh.load("elephants.geohmm").converged
    assert len(gpd.read_file("turtles.gpkg", layer="ellipses")) > 300


def test_the_study_in_the_help_runs(geohmm, tags):
    text = re.search(r"version = 1.*\"Gamma\"", geohmm("run", "--help").stdout, re.DOTALL)[0]
    Path("study.toml").write_text(text)
    Path("tags.csv").rename("collars.csv")
    geohmm("run", "study.toml")
    assert len(gpd.read_file("states.gpkg", layer="fixes")) == 360
