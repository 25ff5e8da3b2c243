"""`fit_joint` as a user meets it, on small simulated tracks."""

import re
import shutil
from pathlib import Path

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from distributed import Client, LocalCluster

import geohmm as gh
from geohmm.cli import main
from geohmm.ctcrw import LandMask
from geohmm.joint import joint_fit, rounds, setting_out, stretches
from geohmm.joint.convergence import mixing
from geohmm.joint.lattice import lay_out

STREAMS = {"step": gh.Gamma(), "angle": gh.VonMises()}
MODEL = gh.Model(["rest", "travel"], STREAMS)
BRIEF = {"interval": "1h", "chains": 2, "max_iterations": 30, "draws": 6}
BEGIN = pd.Timestamp("2024-05-01", tz="UTC")


def simulated(count=120, sd=10.0, seed=0, rate=2):
    """Fixes at random times; and the true track and states, with steps of 40 and 600 m."""
    rng = np.random.default_rng(seed)
    states = np.cumsum(rng.random(count) < 0.15) % 2
    heading = np.cumsum(rng.vonmises(0, np.where(states, 3, 0.5)))
    track = np.append(0, np.cumsum(rng.gamma(4, np.where(states, 150, 10)) * np.exp(1j * heading)))
    hours = np.r_[0, np.sort(rng.uniform(0, count, rate * count)), count]
    seen = np.interp(hours, np.arange(count + 1), track)
    x, y = rng.normal([seen.real, seen.imag], sd) + 5000
    time = BEGIN + pd.to_timedelta(hours, "h").round("s")
    return pd.DataFrame({"id": "a", "time": time, "x": x, "y": y}), track + 5000 + 5000j, states


def codes(result):
    return [note.code for note in result.notes]


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(rounds, "ROUND", 15)
    monkeypatch.setattr(rounds, "WARM_UP", 15)


@pytest.fixture(scope="module")
def fitted():
    fixes, track, states = simulated(300)
    return (
        gh.fit_joint(MODEL, fixes, interval="1h", error=10, chains=2, ess=20, draws=10),
        track,
        states,
    )


def test_it_recovers_the_steps_the_states_and_the_track(fitted):
    result, track, states = fitted
    means = result.parameters().loc[["step.mean[rest]", "step.mean[travel]"], "estimate"]
    rows = result.annotate()
    assert result.converged
    assert means.tolist() == pytest.approx([40, 600], rel=0.12)
    assert (rows["state"].cat.codes[:-1] == states).mean() > 0.95
    assert np.median(np.abs(rows.geometry.x + 1j * rows.geometry.y - track)) < 20
    assert result.diagnostics["r_hat"].drop("error.bridge").median() < 1.03


def test_it_is_saved_and_exported_with_its_diagnostics(fitted, tmp_path):
    result = fitted[0]
    gh.save(result, tmp_path / "joint.geohmm")
    loaded = gh.load(tmp_path / "joint.geohmm")
    pd.testing.assert_frame_equal(loaded.diagnostics, result.diagnostics)
    assert loaded.summary() == result.summary()
    assert "R-hat" in loaded.summary()
    gh.export(result, tmp_path / "joint.gpkg")
    assert "ellipses" in set(gpd.list_layers(tmp_path / "joint.gpkg")["name"])


def test_animals_across_the_antimeridian_with_a_gap_and_wild_argos_fixes():
    parts = []
    for seed, name in enumerate("ab"):
        fixes = simulated(seed=seed, sd=20)[0].assign(id=name, lc="3")
        fixes.loc[[30, 90], "x"] += 80_000
        plane = pyproj.Proj(proj="aeqd", lon_0=180, lat_0=60 + seed)
        fixes["x"], fixes["y"] = plane(fixes["x"] - 5000, fixes["y"] - 5000, inverse=True)
        fixes.loc[150:, "time"] += pd.Timedelta(days=30)
        parts.append(fixes)
    table = pd.concat(parts)
    points = gpd.points_from_xy(table.pop("x"), table.pop("y"), crs=4326)
    error = gh.ArgosClass("lc", sd={"3": 20})
    tracks = gpd.GeoDataFrame(table, geometry=points)
    result = gh.fit_joint(MODEL, tracks, error=error, screen=False, **BRIEF)
    steps = result.steps
    assert steps.geometry.x.min() < 0 < steps.geometry.x.max()
    assert steps["segment"].nunique() == 4
    assert len(steps) < 255
    assert steps["step"].max() < 2500
    assert result.parameters().loc["step.mean[travel]", "estimate"] == pytest.approx(600, rel=0.15)


def test_a_limit_is_stated_and_hidden_parameters_are_named():
    result = gh.fit_joint(
        MODEL, simulated(300, sd=250)[0], error=250, **BRIEF | {"max_iterations": 120}
    )
    assert not result.converged
    assert codes(result)[:2] == ["not_converged", "hidden_parameters"]
    assert "limit of 120 iterations" in result.notes[0]
    hidden = result.notes[1].fields["coefficients"]
    assert "step.mean[rest]:Intercept" in hidden
    assert not any("travel" in name for name in hidden)


@pytest.mark.parametrize(("shift", "words"), [(0, "too slowly"), (5, "separate values")])
def test_it_tells_chains_that_are_apart_from_those_that_are_slow(monkeypatch, shift, words):
    def judge(target, histories):
        noise = np.random.default_rng(0).normal(0, 0.1, (2, 30))
        for k, each in enumerate(histories):
            each.past.trace[:] = histories[0].past.trace
            each.past.trace[:, 1] = 6 + k * shift + noise[k]
        verdict = rounds.judge(target, histories)
        return verdict._replace(
            table=verdict.table.assign(decides=np.arange(len(verdict.table)) == 1)
        )

    monkeypatch.setattr(joint_fit, "judge", judge)
    note = gh.fit_joint(MODEL, simulated(30)[0], error=10, **BRIEF).notes[0]
    means = re.search(r"put step.mean\[travel\]:Intercept at (\S+), (\S+)\. ", note).groups()
    assert list(map(float, means)) == pytest.approx([6, 6 + shift], abs=0.1)
    assert words in note


@pytest.mark.parametrize(("draw", "named"), [("lognormal", True), ("normal", False)])
def test_an_effect_with_lopsided_draws_gets_their_own_limits(monkeypatch, draw, named):
    def judge(target, histories):
        verdict, own = rounds.judge(target, histories), target.setup.names.index(name)
        verdict.draws[:, :, own] = getattr(np.random.default_rng(0), draw)(size=(2, 15))
        return verdict

    name = "angle.mean[travel]:home_angle"
    monkeypatch.setattr(joint_fit, "judge", judge)
    turns = gh.VonMises(toward={"travel": "home_angle"})
    model, home = MODEL.replace(streams=STREAMS | {"angle": turns}), {"home": gh.Center((0, 0))}
    result = gh.fit_joint(model, simulated(30)[0], home, error=10, **BRIEF)
    assert result.coefficients.loc[name, "lower"] < 0
    assert any(f"lopsided for {name} (0." in note for note in result.notes) == named


def test_a_smoother_of_the_same_fixes_saves_fitting_one(monkeypatch):
    fixes = simulated(30)[0]
    alone = gh.fit_joint(MODEL, fixes, error=10, **BRIEF)
    smoother = gh.fit_ctcrw(fixes, error=10, max_gap="1h")
    monkeypatch.delattr(setting_out, "fit_ctcrw")
    given = gh.fit_joint(MODEL, fixes, error=10, smoother=smoother, **BRIEF)
    pd.testing.assert_frame_equal(given.coefficients, alone.coefficients, check_exact=True)
    with pytest.raises(gh.GeohmmError, match="same fixes"):
        gh.fit_joint(MODEL, fixes.assign(x=fixes["x"] + 1), error=10, smoother=smoother, **BRIEF)


def test_covariates_follow_the_track_and_no_step_touches_land():
    fixes, track, _ = simulated(60, sd=60, rate=1)
    sea = shapely.LineString(np.column_stack([track.real, track.imag])).buffer(130)
    land = sea.envelope.buffer(3000).difference(sea)
    axis = np.arange(-20_000.0, 30_000, 500)
    cube = xr.DataArray(np.tile(axis / 1000, (len(axis), 1)), {"y": axis, "x": axis}, ("y", "x"))
    model, covariates = (
        MODEL.replace(transitions="east"),
        {"east": gh.Raster(cube, method="linear")},
    )
    enough = BRIEF | {"max_iterations": 100}  # for the chains to leave the land that they start on
    result = gh.fit_joint(model, fixes, covariates, error=60, land=land, **enough)
    steps = result.steps
    assert "on_land" not in codes(result)
    assert not shapely.LineString(steps.geometry.tolist()).intersects(land)
    assert steps["east"].to_numpy() == pytest.approx(steps.geometry.x / 1000)


def test_further_streams_known_states_constraints_and_extensions():
    fixes, _, states = simulated(80)
    fixes["id"] = np.where(fixes["time"] < BEGIN + pd.Timedelta("40h"), "a", "b")

    def truth(steps):
        return np.append(states, 0)[(steps["time"] - BEGIN) // pd.Timedelta("1h")]

    covariates = {
        "dives": lambda steps: 1 + 5 * truth(steps) + steps["time"].dt.hour % 2,
        "known": lambda steps: np.where(truth(steps) & (steps["time"].dt.hour < 3), "travel", ""),
    }
    model = gh.Model(
        MODEL.states,
        {"step": gh.Weibull(scale="re(id)"), "angle": gh.WrappedCauchy(), "dives": gh.Poisson()},
        known_states="known",
        constraints=["angle.concentration[travel] <= 0.5", "step.shape[rest] = 2"],
        dwell={"rest": "poisson"},
        mixtures=2,
    )
    result = gh.fit_joint(model, fixes, covariates, error=10, **BRIEF)
    rows, values = result.annotate(), result.parameters()["estimate"]
    assert (rows.loc[rows["known"] == "travel", "state"] == "travel").all()
    assert (rows["state"].cat.codes == truth(rows)).mean() > 0.85
    assert values["dives.rate[travel]"] > 2 * values["dives.rate[rest]"]
    assert values["step.shape[rest]"] == pytest.approx(2)
    assert result.imputation_coefficients["angle.concentration[travel]:Intercept"].max() <= 0


def test_the_same_seed_gives_the_same_fit_on_any_scheduler(monkeypatch):
    def fit():
        return gh.fit_joint(MODEL, simulated(30)[0], error=10, **BRIEF).coefficients

    monkeypatch.setattr(stretches, "_STRETCH", 6)
    alone = fit()
    monkeypatch.setattr(stretches, "_THREAD_ROWS", 5)
    with dask.config.set(scheduler="threads"):
        pd.testing.assert_frame_equal(fit(), alone, check_exact=True)
    monkeypatch.setattr(stretches, "_WORKER_ROWS", 15)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **local) as cluster, Client(cluster):
        pd.testing.assert_frame_equal(fit(), alone, check_exact=True)
        assert cluster.scheduler.n_tasks >= 2 * 30 * 3  # each iteration sent its blocks


def test_a_checkpoint_goes_on_to_the_same_fit_and_refuses_another_run(tmp_path, monkeypatch):
    fixes, longer = simulated(30)[0], BRIEF | {"max_iterations": 45, "error": 10}
    whole = gh.fit_joint(MODEL, fixes, **longer)
    gh.fit_joint(MODEL, fixes, error=10, checkpoint=tmp_path, **BRIEF)
    made, iterate = [], rounds.iterate
    monkeypatch.setattr(rounds, "iterate", lambda *own: made.append(iterate(*own)))
    resumed = gh.fit_joint(MODEL, fixes, checkpoint=tmp_path, **longer)
    assert len(made) == 2 * 15
    pd.testing.assert_frame_equal(resumed.coefficients, whole.coefficients, check_exact=True)
    with pytest.raises(gh.GeohmmError, match="other fixes, errors"):
        gh.fit_joint(MODEL, fixes, checkpoint=tmp_path, **longer | {"error": 20})


def test_a_stored_checkpoint_opens_with_its_chains_and_goes_on(tmp_path):
    stored = Path(shutil.copytree(Path(__file__).with_name("checkpoint-format-2"), tmp_path / "a"))
    fixes = pd.read_csv(stored / "simulated.csv", parse_dates=["time"])
    expected = pd.read_csv(stored / "coefficients.csv", index_col=0)["estimate"]
    options = BRIEF | {"error": 10, "checkpoint": stored}
    opened = gh.fit_joint(MODEL, fixes, **options).coefficients["estimate"]
    assert opened.to_dict() == pytest.approx(expected.to_dict(), abs=1e-6)
    assert (
        "of 45 iterations"
        in gh.fit_joint(MODEL, fixes, **options | {"max_iterations": 45}).summary()
    )
    with pytest.raises(gh.GeohmmError, match="another start"):
        gh.fit_joint(MODEL, fixes, start={"step.mean": [30, 500]}, **options)


def test_a_grid_off_the_schedule_does_not_lengthen_the_rests():
    """The animal sets off and stops at any time, so many fixes find it at rest in a moving step."""
    rng, count = np.random.default_rng(0), 400
    moving = np.cumsum(rng.random(12 * count) < 1 / 48) % 2
    heading = np.repeat(rng.vonmises(0, 2, count).cumsum(), 12)
    pace = np.where(moving, np.repeat(rng.gamma(4, 12, count), 12), 0)
    track = np.cumsum(pace * np.exp(1j * heading) + rng.normal(0, 3, (len(pace), 2)) @ [1, 1j])[
        ::12
    ]
    x, y = rng.normal([track.real, track.imag], 3)
    fixes = pd.DataFrame({"time": pd.date_range(BEGIN, periods=count, freq="h"), "x": x, "y": y})
    options = BRIEF | {"max_iterations": 120, "draws": 12, "origin": BEGIN + pd.Timedelta("30min")}
    result = gh.fit_joint(MODEL, fixes, error=3, **options)
    wholly_at_rest = np.mean(moving.reshape(count, 12).sum(axis=1) == 0)
    assert result.activity_budget()["estimate"]["rest"] == pytest.approx(wholly_at_rest, abs=0.05)


@pytest.mark.parametrize(("sd", "states"), [(0.5, None), (100, ["rest"])])
def test_the_two_stage_route_says_which_steps_it_smears(sd, states):
    track = simulated()[1]
    time = pd.date_range(BEGIN, periods=len(track), freq="h")
    fixes = pd.DataFrame({"time": time, "x": track.real, "y": track.imag})
    pooled = gh.fit_imputations(MODEL, gh.fit_ctcrw(fixes, error=sd).draw(4, "1h"), restarts=0)
    assert {note.code: note.fields.get("states") for note in pooled.notes}.get(
        "smeared_steps"
    ) == states


@pytest.mark.parametrize(
    ("changes", "covariates", "words"),
    [
        ({"time": "continuous"}, {}, "time="),
        ({"transitions": "cumulative(1)"}, {}, "cumulative"),
        ({"streams": {"angle": gh.VonMises()}}, {}, "named 'step'"),
        ({"streams": {"step": gh.Normal()}}, {}, "not Normal"),
        ({"streams": {"step": gh.Gamma(zero_mass="1")}}, {}, "zero_mass"),
        (
            {"streams": STREAMS | {"far": gh.Gamma()}},
            {"far": lambda t: t.geometry.x.abs()},
            "'far'",
        ),
        ({"transitions": "so_far"}, {"so_far": lambda t: t["step"].fillna(0).cumsum()}, "distant"),
    ],
)
def test_what_it_cannot_honour_is_refused_by_name(changes, covariates, words):
    with pytest.raises(gh.GeohmmError, match=words):
        gh.fit_joint(MODEL.replace(**changes), simulated(30)[0], covariates, error=10, **BRIEF)


def test_the_grid_encloses_every_fix_and_keeps_to_a_schedule():
    fixes = np.array([30, 130, 230, 330, 432, 9000, 9055, 9110, 9170])
    timing = lay_out(fixes, 100, None, None)
    assert timing.times.tolist() == [30, 130, 230, 330, 430, 530, 9000, 9100, 9200]
    assert timing.times[timing.rows] + 100 * timing.shares == pytest.approx(fixes)
    assert timing.starts.tolist() == [0, 6]


def test_the_diagnostics_of_autoregressive_chains():
    noise = np.random.default_rng(0).normal(size=(4, 4000, 2))
    for t in range(1, 4000):
        noise[:, t] += 0.8 * noise[:, t - 1]
    noise[0, :, 1] += 3
    r_hat, size = mixing(noise)
    assert size[0] == pytest.approx(16_000 / 9, rel=0.2)
    assert r_hat[0] < 1.01 < 1.2 < r_hat[1]


def test_the_commands_give_the_librarys_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fixes, calls = simulated(30)[0], []
    fixes.to_csv("fixes.csv", index=False)

    def briefly(*arguments, **options):
        calls.append(options)
        return fit_joint(*arguments, **options | BRIEF)

    fit_joint = gh.fit_joint
    monkeypatch.setattr(gh, "fit_joint", briefly)
    (tmp_path / "study.toml").write_text(
        'version = 1\ntracks.files = "fixes.csv"\nsteps.interval = "1h"\noutput.save = "a.geohmm"\n'
        'model = {states = 2, streams.step.distribution = "Gamma"}\njoint.heavy_tails = false\n'
    )
    flags = "--joint --error 10 --interval 1h --out b.gpkg"
    for line in ("run study.toml", f"fit fixes.csv {flags}"):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        assert "Fitted with the track" in result.stdout
    assert len(calls[1].pop("smoother").fixes) == len(fixes)
    assert calls == [
        {"screen": False, "interval": "1h", "error": "auto", "heavy_tails": False},
        {"screen": False, "interval": "1 h", "max_gap": "6 h", "error": 10, "seed": 0},
    ]


@pytest.mark.parametrize("as_raster", [False, True])
def test_a_step_over_an_island_on_the_antimeridian_touches_land(as_raster):
    island = gpd.GeoSeries([shapely.box(-180, 0, -179, 1)], crs=4326)
    if as_raster:
        axes = {"lat": np.arange(-4.5, 5), "lon": np.arange(-179.5, 180)}
        island = xr.DataArray(np.zeros((10, 360)), axes, ("lat", "lon"))
        island[5, 0] = 1
    x, end_x, y = np.array([[179, -178, 0.5], [-178, 179, 0.5], [179, -178, 1.5], [9, 179, 0.5]]).T
    assert LandMask(island).crossed(x, y, end_x, y, 4326).tolist() == [True, True, False, False]
