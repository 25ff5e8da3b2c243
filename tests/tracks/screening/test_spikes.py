import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from benchmarks import field_tags as tags
from tests.tracks.tables import read_fixes


def resident(count=500, animals=1, seed=0):
    return tags.study(tags.resident, np.random.default_rng(seed), animals, count)


@pytest.fixture(scope="module")
def clean_fit():
    fixes = resident(600, 4)
    return fixes, gh.fit(tags.MODEL, gh.prepare(fixes), restarts=0)


def spikes(fixes, **options):
    removed = gh.removed_fixes(gh.prepare(fixes, **options))
    return removed[removed["reason"] == "spike"]


def moved(fixes, rows, degrees):
    return fixes.assign(lat=fixes["lat"] + degrees * fixes.index.isin(rows))


def test_a_spike_becomes_a_missed_fix_unless_screening_is_off():
    fixes = moved(resident(), [100], 0.1)
    with pytest.warns(gh.GeohmmWarning, match=r"1 fix of 500 \(spike: 1\)"):
        steps = gh.prepare(fixes)
    assert list(np.flatnonzero(steps["padded"])) == [100] and steps["step"].max() < 3000
    assert gh.removed_fixes(steps).geometry.y.tolist() == [fixes["lat"][100]]
    assert gh.prepare(fixes, screen=False)["step"].max() > 10_000


@pytest.mark.parametrize(
    ("rows", "degrees"),
    [
        ([0], 0.2),
        ([499], 0.2),
        ([50, 52], 0.2),
        ([50, 51], 5),
        ([50, 51, 52], 5),
        (range(5, 495, 12), 5),
    ],
)
def test_spikes_at_the_ends_close_together_in_runs_and_in_numbers(rows, degrees):
    fixes = resident()
    assert list(spikes(moved(fixes, rows, degrees))["time"]) == list(fixes["time"][list(rows)])


def test_a_spike_that_the_tag_logged_twice():
    fixes = moved(resident(), [100], 0.1)
    twin = fixes[100:101].assign(time=fixes["time"][100] + pd.Timedelta("2min"))
    assert len(spikes(pd.concat([fixes, twin]))) == 2


def test_a_spike_beside_a_gap_across_the_antimeridian_and_without_times():
    fixes = moved(resident(), [100], 0.3)
    assert len(spikes(fixes.drop(index=range(101, 113)))) == 1
    across = (fixes["lon"] - fixes["lon"][100] + 360) % 360 - 180
    assert len(spikes(fixes.assign(lon=across))) == 1
    steps = gh.prepare(fixes.drop(columns="time"))
    assert len(steps) == 500 and list(np.flatnonzero(steps["padded"])) == [100]


@pytest.mark.parametrize("name", tags.WALKS)
def test_real_trips_are_spared(name):
    fixes = tags.study(tags.WALKS[name], np.random.default_rng(1), 10, 1000)
    assert not len(gh.removed_fixes(gh.prepare(fixes)))


def test_a_migration_does_not_hide_a_spike_of_the_settled_months():
    fixes = tags.study(tags.migrant, np.random.default_rng(0), 1, 1000)
    assert list(spikes(moved(fixes, [100], 0.2))["time"]) == [fixes["time"][100]]


@pytest.mark.parametrize("fault", tags.FAULTS)
def test_faulty_tags_give_the_fit_of_the_clean_track(clean_fit, fault):
    fixes, truth = clean_fit
    means, _, budget = tags.errors(truth, tags.FAULTS[fault](fixes, np.random.default_rng(0)))
    assert means < 0.05 and budget < 0.03


def test_each_animal_is_judged_by_its_own_reach():
    bird = tags.study(tags.flier, np.random.default_rng(0), 1, 1000).assign(id="bird")
    both = pd.concat([moved(resident(), [100], 0.1), moved(bird, [100], 0.1)])
    assert list(spikes(both)["id"]) == ["a0000"]


def test_one_short_trip_is_spared_where_the_other_animals_make_such_trips():
    colony = tags.study(tags.central_place, np.random.default_rng(0), 3, 300)
    sitter = moved(colony[:300].assign(id="sitter", lon=20.0, lat=0.0), [100], 0.2)
    assert len(spikes(sitter)) == 1
    assert not len(spikes(pd.concat([colony, sitter])))


def test_a_jump_that_does_not_return_is_kept_and_named():
    fixes = moved(resident(), range(200, 500), 0.5)
    with pytest.warns(gh.GeohmmWarning, match=r"5\d,\d+ m by a0000 from 2024-01-09 07:00"):
        assert gh.prepare(fixes)["step"].count() == 499


def test_the_buffalos_spikes_go_and_the_elephants_long_steps_stay(shared):
    buffalo = gh.prepare(read_fixes(shared / "data" / "buffalo_movebank.csv.gz"))
    found = gh.removed_fixes(buffalo).query("reason == 'spike'")
    days = dict(zip(found["id"], found["time"].dt.strftime("%F"), strict=True))
    assert (days["Toni"], days["Pepper"]) == ("2006-04-20", "2006-05-24")
    assert len(found) <= 4 and buffalo["step"].max() < 10_000
    elephants = gh.prepare(read_fixes(shared / "data" / "elephants_movebank.csv.gz"))
    assert "spike" not in set(gh.removed_fixes(elephants)["reason"])
    assert elephants["step"].max() > 6400
