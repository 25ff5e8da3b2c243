import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import geohmm as gh
from tests.tracks.tables import read_fixes

ANIMALS = {
    "bats_movebank.csv.gz": 17,
    "bearded_seals_argos.csv.gz": 3,
    "buffalo_movebank.csv.gz": 6,
    "elephant_seals.csv.gz": 15,
    "elephants_movebank.csv.gz": 2,
    "elk.csv": 4,
    "fur_seal.csv": 1,
    "fur_seal_pup_argos.csv": 1,
    "grey_seal.csv": 1,
    "turtle.csv": 1,
}


@pytest.mark.parametrize("name", ANIMALS)
def test_files_read_as_they_are_and_survive_movingpandas(shared, name):
    fixes = read_fixes(shared / "data" / name)
    assert fixes["id"].nunique() == ANIMALS[name]
    steps, again = gh.prepare(fixes), gh.prepare(gh.read_tracks(shared / "data" / name))
    assert_frame_equal(again, steps)
    assert (again.crs, again.attrs) == (steps.crs, steps.attrs)


def test_the_elephant_has_the_rows_of_the_paper(shared):
    fixes = read_fixes(shared / "data" / "elephants_movebank.csv.gz")
    steps = gh.prepare(fixes[fixes["id"] == "Salif Keita"])
    assert (len(steps), (~steps["padded"]).sum(), steps["segment"].nunique()) == (22_134, 21_972, 1)


def test_elk_steps_and_angles_are_the_peers(shared):
    steps = gh.prepare(read_fixes(shared / "data" / "elk.csv"))
    peer = pd.read_csv(shared / "reference" / "elk.csv.gz")
    np.testing.assert_allclose(steps["step"] / 1000, peer["step"], rtol=1e-9)
    np.testing.assert_allclose(np.exp(1j * steps["angle"]), np.exp(1j * peer["angle"]), atol=1e-9)


def test_drifting_buffalo_collars_keep_their_hourly_steps(shared):
    fixes = read_fixes(shared / "data" / "buffalo_movebank.csv.gz")
    minutes = fixes.groupby("id")["time"].diff().dt.total_seconds() / 60
    assert gh.prepare(fixes)["step"].count() > 0.995 * minutes.between(50, 70).sum()


def test_an_odd_interval_is_found_exactly(shared):
    steps = gh.prepare(read_fixes(shared / "data" / "elephant_seals.csv.gz"))
    assert (steps.attrs["geohmm"]["interval_seconds"], len(steps)) == (9.6 * 3600, 7353)
