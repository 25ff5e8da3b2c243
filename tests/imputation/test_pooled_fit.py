"""What goes into `fit_imputations`, what comes out, and what it refuses."""

import json
import pickle
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose

import geohmm as gh

MODEL = gh.Model(["slow", "fast"], {"step": gh.Gamma(), "angle": gh.VonMises()})
STEPS = gh.Model(["slow", "fast"], {"step": gh.Gamma()})


@pytest.fixture(scope="module")
def smoother(two_seals):
    return gh.fit_ctcrw(two_seals, error=30)


@pytest.fixture(scope="module")
def draws(smoother):
    return smoother.draw(8, "1h")


@pytest.fixture(scope="module")
def pooled(draws):
    return gh.fit_imputations(MODEL, draws)


def test_mean_positions_and_their_spread(pooled, draws):
    x, y = np.array([draws.coordinates(i) for i in range(8)]).transpose(1, 0, 2)
    table = pooled.annotate()
    assert table.crs == draws[0].crs
    assert_allclose(table.get_coordinates(), np.array([x, y]).mean(axis=1).T, rtol=0, atol=1e-6)
    assert_allclose(table[["sd_x", "sd_y"]], np.array([x, y]).std(axis=1, ddof=1).T)
    assert_allclose(table["correlation"], pd.DataFrame(x).corrwith(pd.DataFrame(y)), atol=1e-9)
    ellipses = pooled.ellipses()
    assert list(ellipses) == ["id", "time", "state", "geometry"]
    assert (ellipses["state"] == table["state"]).all()
    area = np.pi * 5.9915 * table["sd_x"] * table["sd_y"] * np.sqrt(1 - table["correlation"] ** 2)
    assert_allclose(ellipses.area, area, rtol=0.005)


def test_positions_across_the_antimeridian(switching, blur):
    lon = np.array([179.999, -179.999, 179.998, -179.996])
    points = [gpd.points_from_xy(np.full(300, x), np.full(300, 60.0), crs=4326) for x in lon]
    tables = [
        gpd.GeoDataFrame(t, geometry=p) for t, p in zip(blur(switching(), 4), points, strict=True)
    ]
    tables[0].loc[5, "geometry"] = None
    table = gh.fit_imputations(STEPS, tables).annotate()
    assert_allclose(table.geometry.x.drop(5), -179.9995, atol=1e-7)
    assert table.geometry.x[5] == pytest.approx(-179.999, abs=1e-7)
    assert table["sd_x"][0] == pytest.approx(55_800 * np.std(lon % 360, ddof=1), rel=1e-3)


def test_other_columns_hold_their_mean_or_commonest_value(switching, blur):
    columns = {"angle": [3.1, -3.1, np.pi], "depth": [1, 1, 4], "cover": ["ice", "sea", "sea"]}
    tables = [
        table.assign(**{name: values[k] for name, values in columns.items()}, flag=k > 0, year=2024)
        for k, table in enumerate(blur(switching(), 3))
    ]
    tables[0]["spare"] = 1.0
    with pytest.warns(gh.GeohmmWarning, match="Not every imputation has 'spare'"):
        pooled = gh.fit_imputations(STEPS, tables)
    table = pooled.annotate()
    assert "spare" not in table
    assert abs(table["angle"][0]) == pytest.approx(np.pi)
    assert table.loc[0, ["depth", "cover", "flag", "year"]].tolist() == [2, "sea", True, 2024]
    assert (table["flag"].dtype, table["year"].dtype) == (bool, int)
    pd.testing.assert_frame_equal(pooled.steps, tables[0])
    with pytest.warns(gh.GeohmmWarning, match="'cover' differs between imputations"):
        pooled.activity_budget("cover")
    with pytest.raises(gh.GeohmmError, match="without points"):
        pooled.ellipses()


def test_draws_tracks_and_tables_give_the_same(pooled, draws, identical):
    identical(gh.fit_imputations(MODEL, list(draws)), pooled)
    identical(gh.fit_imputations(MODEL, map(gh.prepare, draws)), pooled)
    collections = [gh.read_tracks(each) for each in draws]
    assert_allclose(gh.fit_imputations(MODEL, collections).coefficients, pooled.coefficients)


def test_covariates_and_known_states_are_made_anew_for_each_draw(draws):
    covariates = {
        "home": gh.Center((5e5, 5e6)),
        "known": lambda steps: np.where(steps["step"] < 150, "slow", ""),
    }
    model = MODEL.replace(transitions="home_distance", known_states="known")
    pooled = gh.fit_imputations(model, draws[:5], covariates)
    alone = [gh.fit(model, gh.prepare(each, covariates)).log_likelihood for each in draws[:5]]
    assert_allclose(pooled.log_likelihoods, alone, atol=1e-4)


def test_a_level_and_a_zero_that_only_late_imputations_have(switching, blur):
    tables = blur(switching().assign(cover=np.tile(["ice", "sea"], 150)), 7)
    tables[5].loc[10:60, "cover"] = "land"
    tables[6].loc[3, "step"] = 0.0
    pooled = gh.fit_imputations(STEPS.replace(streams={"step": gh.Gamma(mean="cover")}), tables)
    assert not pooled.failures
    se = pooled.coefficients["se"]
    assert np.isnan(se["step.mean[slow]:cover[T.land]"]) and se["step.mean[slow]:cover[T.sea]"] > 0
    assert 0 < pooled.parameters().filter(like="zero_mass", axis=0)["estimate"].max() < 0.002


def test_a_draw_that_leaves_the_cube_is_listed_and_the_rest_go_on(draws):
    tracks = list(draws[:6])
    tracks[0] = tracks[0].set_geometry(tracks[0].translate(1e6))
    axes = {"y": np.linspace(4.8e6, 5.2e6, 5), "x": np.linspace(3e5, 7e5, 5)}
    cube = xr.DataArray(np.ones((5, 5)), axes).rio.write_crs(32631)
    with pytest.warns(gh.GeohmmWarning, match="Left out 1 of 6 imputations"):
        pooled = gh.fit_imputations(MODEL, tracks, {"depth": cube})
    assert list(pooled.failures) == [0] and "Covariate 'depth'" in pooled.failures[0]
    assert pooled.log_likelihoods.isna().tolist() == [True] + [False] * 5
    assert pooled.n_imputations == 5 and not pooled.converged
    assert "NOT CONVERGED" in pooled.summary()
    rest = gh.fit_imputations(MODEL, tracks[1:])
    assert_allclose(pooled.coefficients[:6], rest.coefficients[:6], atol=1e-3)
    assert_allclose(pooled.annotate().get_coordinates(), rest.annotate().get_coordinates())


def test_a_fit_that_collapses_is_left_out(switching, blur):
    tables = blur(switching(), 12)
    tables[7] = tables[7].assign(step=np.where(tables[7]["fast"], 1000.0, 100.0))
    pooled = gh.fit_imputations(STEPS, tables)
    assert list(pooled.failures) == [7] and "collapsed" in pooled.failures[7]
    assert pooled.converged


def test_each_kind_of_warning_is_given_once(draws):
    tracks = [each.drop(index=[20, 21 + k]) for k, each in enumerate(draws[:5])]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gh.fit_imputations(MODEL, tracks, batch_size=2)
    starts = [str(each.message)[:36] for each in caught]
    assert starts == [
        "Among the imputations: Added 2 rows ",
        "The positions differ between the imp",
    ]
    assert caught[0].filename == __file__


def test_it_is_made_of_plain_parts(pooled, identical):
    record = json.loads(json.dumps(pooled._record, allow_nan=False))
    assert all(each.dtype.kind in "bif" for each in pooled._arrays.values())
    assert pooled._arrays["paths"].nbytes == 8 * 300
    identical(gh.PooledFit(record, pooled._arrays, pooled._tables), pooled)
    identical(pickle.loads(pickle.dumps(pooled)), pooled)


def test_summary_and_progress(pooled, draws, capsys):
    assert "8 of 8 imputations pooled" in repr(pooled)
    assert "Missing information" in pooled._repr_html_()
    assert list(pooled.activity_budget("sex").index.levels[0]) == ["f", "m"]
    by_series = pooled.activity_budget(pooled.steps["sex"] == "m").loc[True]
    pd.testing.assert_frame_equal(by_series, pooled.activity_budget("sex").loc["m"])
    gh.fit_imputations(MODEL, draws[:3], restarts=0, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_what_is_not_a_sequence_of_imputations(smoother, draws):
    for given, words in [
        (smoother, "smoother.draw"),
        (draws[0], "Use gh.fit for one table"),
        (gh.read_tracks(draws[0]), "not a TrajectoryCollection"),
        (draws[:1], "at least 2"),
        ([1, 2], "None of the first 2 imputations is usable"),
        ([draws[0], draws[1].iloc[1:]], "Imputation 1 has other rows"),
        ([*draws[:5], draws[5].iloc[1:]], "Imputation 5 has other rows"),
    ]:
        with pytest.raises(gh.GeohmmError, match=words):
            gh.fit_imputations(MODEL, given, restarts=0)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("model", {}, "must be a gh.Model"),
        (MODEL.replace(transitions="depth"), {}, "Unknown column 'depth'"),
        (MODEL.replace(constraints=["step.mean[nap] <= 1"]), {}, "Unknown parameter"),
        (MODEL, {"start": {"step.men[slow]": 1}}, "from start=.*Unknown name"),
        (MODEL, {"start": [1, 2]}, "start= takes"),
        (MODEL, {"restarts": -1}, "restarts= takes"),
        (MODEL, {"seed": None}, "seed= takes"),
        (MODEL, {"batch_size": 0}, "batch_size= takes"),
        (MODEL, {"checkpoint": True}, "checkpoint= takes"),
        (MODEL, {"covariates": ["depth"]}, "Covariates are a dict"),
    ],
)
def test_mistakes(draws, model, options, words):
    with pytest.raises(gh.GeohmmError, match=words):
        gh.fit_imputations(model, draws, **options)


def test_too_few_left_to_pool(switching):
    table = switching()
    with pytest.raises(gh.GeohmmError, match=r"Too few imputations.*negative"):
        gh.fit_imputations(STEPS, [table, table.assign(step=-1.0)])


def test_directions_and_hours_are_averaged_on_their_circle(draws):
    axes = {"y": [4.9e6, 5.1e6], "x": np.arange(4e5, 6e5, 10)}
    stripes = np.tile([350.0, 10.0], (2, 10_000))
    aspect = xr.DataArray(stripes, axes, name="aspect", attrs={"units": "degrees"})
    covariates = {"aspect": aspect.rio.write_crs(32631), "hour": gh.Time("solar_hour")}
    table = gh.fit_imputations(STEPS, draws[:3], covariates, restarts=0).annotate()
    off_north = abs((table["aspect"] + 180) % 360 - 180)
    assert off_north.max() < 10.001 and off_north.min() < 5
    assert_allclose(table["hour"], gh.prepare(draws[0], covariates)["hour"], atol=1e-3)
