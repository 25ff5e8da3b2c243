import re

import numpy as np
import pandas as pd
import pyproj
import pytest
from scipy import stats

import geohmm as gh

ELLIPSE = gh.ErrorEllipse("major", "minor", "bearing")


def simulated(walk, **where):
    where = {"start": (179.99, 70), "crs": 4326} | where
    return gh.simulate(
        walk.model, 100, n_animals=2, parameters=walk.parameters, interval="1h", seed=1, **where
    )


@pytest.fixture(scope="module")
def truth(walk):
    return simulated(walk)


def test_a_perfect_tag_reports_the_rows(truth):
    fixes = gh.observe(truth, keep="state")
    assert fixes.equals(truth[["id", "time", "state", "geometry"]])


def test_fixes_lie_on_the_straight_way_across_the_antimeridian(truth):
    assert truth.geometry.x.min() < -179
    quarters = gh.prepare(gh.observe(truth, interval="15min"))["step"].dropna()
    np.testing.assert_allclose(quarters, np.repeat(truth["step"].dropna() / 4, 4), rtol=1e-6)


def test_irregular_times_are_a_poisson_process_and_ends_are_kept(truth):
    fixes = gh.observe(truth, interval="5min", irregular=True, missed=0.5, seed=1)
    minutes = fixes.groupby("id")["time"].diff().dropna().dt.total_seconds() / 60
    assert stats.kstest(minutes, "expon", (0, 10)).pvalue > 1e-3
    ends = [table.groupby("id")["time"].agg(["min", "max"]) for table in (fixes, truth)]
    assert ends[0].equals(ends[1])


def test_no_fix_is_made_between_segments(truth):
    broken = truth.assign(segment=np.arange(200) // 50).drop(range(40, 50))
    fixes = gh.observe(broken, interval="10min")
    assert fixes["time"].diff().max() == pd.Timedelta("11h")


def ground_errors(truth, **options):
    """The fixes, and their errors in metres toward true east and north."""
    noisy = gh.observe(truth, interval="2min", seed=1, **options)
    exact = gh.observe(truth, interval="2min", seed=1)
    ends = [table.to_crs(4326).get_coordinates().to_numpy().T for table in (exact, noisy)]
    azimuth, _, distance = pyproj.Geod(ellps="WGS84").inv(*ends[0], *ends[1])
    return noisy, distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth))


def assert_standard_normal(first, second):
    assert min(stats.kstest(each, "norm").pvalue for each in (first, second)) > 1e-3
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05


# On the polar map, north is far from the y axis.
@pytest.mark.parametrize("where", [{}, {"crs": 3413, "start": (1_600_000, 1_500_000)}])
def test_ellipses_and_classes_are_errors_from_true_north(walk, where):
    truth = simulated(walk, **where)
    fixes, east, north = ground_errors(truth, error=ELLIPSE, error_size=800)
    sine, cosine = np.sin(np.radians(fixes["bearing"])), np.cos(np.radians(fixes["bearing"]))
    assert fixes["major"].median() == pytest.approx(800, rel=0.05)
    assert_standard_normal(
        np.sqrt(2) * (east * sine + north * cosine) / fixes["major"],
        np.sqrt(2) * (east * cosine - north * sine) / fixes["minor"],
    )
    error = gh.ArgosClass("lc", sd={"3": (300, 100), "B": (4000, 1000)})
    fixes, east, north = ground_errors(truth, error=error, classes={3: 1, "B": 3})
    good = fixes["lc"] == "3"
    assert good.mean() == pytest.approx(0.25, abs=0.02)
    assert_standard_normal(east / np.where(good, 300, 4000), north / np.where(good, 100, 1000))


def test_plain_and_stated_sds(truth):
    _, east, north = ground_errors(truth, error=30)
    assert_standard_normal(east / 30, north / 30)
    fixes, east, north = ground_errors(truth, error=gh.ErrorSD("sx", "sy"), error_size=50)
    assert_standard_normal(east / fixes["sx"], north / fixes["sy"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missed": 10}, "probability below 1"),
        ({"error": "argos"}, "error= takes"),
        ({"error": ELLIPSE}, "They need it"),
        ({"error": 30, "error_size": 5}, "do not take it"),
        ({"classes": {"B": 1}}, "goes with"),
        ({"error": gh.ArgosClass("lc"), "classes": {"C": 1}}, "Unknown Argos class 'C'"),
        ({"error": gh.ArgosClass("lc"), "classes": {"B": 0}}, "takes shares"),
        ({"keep": "stat"}, "Did you mean 'state'"),
        ({"interval": "1ms"}, "longer interval"),
    ],
)
def test_mistakes(truth, options, message):
    with pytest.raises(gh.GeohmmError, match=re.escape(message)):
        gh.observe(truth, **options)


def test_times_are_needed(truth):
    with pytest.raises(gh.GeohmmError, match="points and times"):
        gh.observe(truth.drop(columns="time"))
