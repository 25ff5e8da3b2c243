"""Agreement with crawl's stored results, and raw Argos files with no cleaning."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geohmm as gh

GOOD_CLASSES = {3: (290, 122), 2: (452, 239), 1: (534, 301)}
CASES = {
    "fur_seal": (None, gh.ErrorSD("sd_x", "sd_y")),
    "grey_seal": (32630, gh.ErrorEllipse("semi_major", "semi_minor", "orientation")),
    "turtle": (26718, gh.ArgosClass("lc", sd=GOOD_CLASSES, prior_sd=None)),
}
GRIDS = {
    "fur_seal": {"interval": "1h", "start": "2007-10-07 17:49:25", "end": "2007-10-17 05:00"},
    "grey_seal": {"interval": "2h"},
    "turtle": {"interval": "2h", "start": "2012-11-20 02:00"},
}


def read(shared, name):
    table = pd.read_csv(shared / "data" / f"{name}.csv")
    points = gpd.points_from_xy(table.pop("x"), table.pop("y"))
    return gpd.GeoDataFrame(table, geometry=points, crs=CASES[name][0])


@pytest.mark.parametrize("name", CASES)
def test_reference_cases(shared, name):
    peer = json.loads((shared / "reference" / f"ctcrw_{name}.json").read_text())
    expected = pd.read_csv(shared / "reference" / f"ctcrw_{name}.expected.csv.gz")
    smoother = gh.fit_ctcrw(read(shared, name), error=CASES[name][1])
    own = smoother.parameters.iloc[0]
    for parameter in ("sigma", "beta"):
        key = f"ln {parameter} (Intercept)"
        assert own[parameter] == pytest.approx(np.exp(peer["estimates"][key]), rel=3e-4)
        assert own[f"se_log_{parameter}"] == pytest.approx(peer["standard_errors"][key], rel=0.01)
    assert len(smoother.errors) == len(peer["standard_errors"]) - 2
    for (_, label), sd in smoother.errors["estimate"].items():
        log_sd = peer["estimates"][f"ln tau.{label[3]} lc{label[5]}"]
        assert sd == pytest.approx(np.exp(log_sd), rel=0.01)
    likelihood = smoother.log_likelihood.item() + own["n_fixes"] * np.log(2 * np.pi)
    assert likelihood == pytest.approx(peer["log_likelihood_without_2pi"], abs=1e-3)

    track = smoother.predict(**GRIDS[name])
    assert list(track["time"]) == list(pd.to_datetime(expected["time"]))
    sds = expected[["sd_x", "sd_y"]].to_numpy()
    miss = track.get_coordinates().to_numpy() - expected[["x", "y"]].to_numpy()
    assert np.abs(miss / sds).max() < 0.002
    np.testing.assert_allclose(track[["sd_x", "sd_y"]], sds, rtol=0.01)


def test_default_classes_give_the_turtle_steps_like_the_peers(shared):
    peer = pd.read_csv(shared / "reference" / "pooling_turtle.csv.gz")["step"].dropna()
    smoother = gh.fit_ctcrw(read(shared, "turtle"), error=gh.ArgosClass("lc"))
    draws = smoother.draw(100, "2h", start="2012-11-20 02:00")
    steps = np.concatenate([np.hypot(*np.diff(draws.coordinates(i))) for i in range(100)])
    levels = [0.25, 0.5, 0.75, 0.95]
    np.testing.assert_allclose(np.quantile(steps, levels), peer.quantile(levels), rtol=0.1)


def speeds(smoother):
    return gh.prepare(smoother.draw(1, "2h")[0], interval="2h")["step"].dropna() / 7200


def assert_its_draws_pool(smoother):
    model = gh.Model(["local", "transit"], {"step": gh.Gamma(), "angle": gh.WrappedCauchy()})
    pooled = gh.fit_imputations(model, smoother.draw(8, "6h"))
    assert pooled.converged and not pooled.failures
    means = pooled.parameters().query("stream == 'step' and parameter == 'mean'")
    assert means["upper"].iloc[0] < means["lower"].iloc[1] < 3 * 6 * 3600
    assert pooled.activity_budget()["estimate"].between(0.05, 0.95).all()
    table, track = pooled.annotate(), smoother.predict("6h")
    assert table.crs == track.crs and pooled.ellipses().is_valid.all()
    assert 0.8 < np.median(table["sd_x"] / track["sd_x"]) < 1.2


def test_raw_bearded_seals(shared):
    raw = pd.read_csv(shared / "data" / "bearded_seals_argos.csv.gz")
    axes = ("error_semimajor_axis", "error_semiminor_axis", "error_ellipse_orientation")
    with pytest.warns(gh.GeohmmWarning, match="scatter far more than their ellipses"):
        smoother = gh.fit_ctcrw(raw, error=[gh.ErrorEllipse(*axes), gh.ArgosClass("quality")])
    assert len(smoother.parameters) == 3
    assert "Z" not in set(smoother.fixes["quality"])
    distinct = len(raw.drop_duplicates(["deployid", "date_time"]))
    assert len(smoother.fixes) + len(smoother.removed) == distinct
    assert len(smoother.removed) < 0.01 * distinct
    assert smoother.parameters["speed"].between(0.2, 1).all()
    assert smoother.parameters["time_scale"].between(1, 24).all()
    assert speeds(smoother).quantile(0.999) < 3
    assert_its_draws_pool(smoother)


def test_raw_fur_seal_pup(shared):
    raw = pd.read_csv(shared / "data" / "fur_seal_pup_argos.csv")
    smoother = gh.fit_ctcrw(raw, error=gh.ArgosClass("loc_class"))
    assert smoother.fixes.crs.is_geographic
    assert 0.3 < speeds(smoother).median() < 1
    assert speeds(smoother).quantile(0.999) < 3
    assert_its_draws_pool(smoother)
