import subprocess
import sys
from itertools import combinations

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from matplotlib.text import Text

import geohmm as gh

# Machado, Oliveira and Fernandes (2009), on linear RGB.
VISION = {
    "normal": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
TO_XYZ = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]])


def cielab(color, vision):
    rgb = np.array(to_rgb(color))
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    xyz = TO_XYZ @ np.clip(vision @ linear, 0, 1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("vision", VISION)
@pytest.mark.parametrize(("count", "least"), [(2, 70), (20, 15), (40, 10)])
def test_colours_can_be_told_apart(vision, count, least):
    colors = gh.plot.state_colors(range(count))
    seen = [cielab(color, np.array(VISION[vision])) for color in colors.values()]
    assert len(seen) == count
    assert min(np.linalg.norm(a - b) for a, b in combinations(seen, 2)) > least


def test_colours_go_by_position():
    assert gh.plot.state_colors(["z", "a"]) == {"z": "#E69F00", "a": "#0072B2"}
    with pytest.raises(gh.GeohmmError, match="41 names"):
        gh.plot.state_colors(range(41))


def test_colours_need_no_matplotlib():
    code = "import sys, geohmm; geohmm.plot.state_colors([1]); print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_no_module_hides_a_function():
    for name in gh.plot.__all__ * 2:  # the first round imports the modules
        assert getattr(gh.plot, name).__name__ == name


def test_matplotlib_settings_stay_as_they_were(fit):
    pyplot.figure()  # which settles the backend
    before = dict(matplotlib.rcParams)
    for draw in (gh.plot.tracks, gh.plot.densities, gh.plot.residuals):
        draw(fit)
    assert dict(matplotlib.rcParams) == before


def test_own_axes_are_used_and_returned(fit, look):
    figure, axes = pyplot.subplots(2)
    assert list(gh.plot.densities(fit, ax=axes)) == list(axes)
    assert pyplot.get_fignums() == [figure.number]
    assert look.legend(axes[0])[:2] == ["slow", "fast"]
    assert "averaged" in look.one(axes[1], "caption").get_text()
    with pytest.raises(gh.GeohmmError, match="2 panels"):
        gh.plot.densities(fit, ax=axes[0])


def test_a_colour_can_be_changed(fit, look):
    ax = gh.plot.densities(fit, "step", colors={"fast": "red"})
    assert [look.one(ax, state).get_color() for state in ("slow", "fast")] == ["#E69F00", "#ff0000"]


def test_odd_names_stay_text(look):
    states, stream = ["_under", r"$\nope$ & 5%"], "$a^$"
    steps = pd.DataFrame({stream: [0, 1, 0, 9, 8, 12] * 6, "id": np.repeat(["$x_$", "$$"], 18)})
    fit = gh.fit(gh.Model(states, {stream: gh.Poisson()}), steps, restarts=0)
    plots = "series histograms autocorrelation densities parameters transitions stationary"
    for name in f"{plots} state_probabilities activity_budget residuals dwell_times".split():
        figure = np.ravel(getattr(gh.plot, name)(fit))[0].figure
        figure.draw_without_rendering()  # broken mathematics would raise here
        texts = [text.get_text() for text in figure.findobj(Text) if "$" in text.get_text()]
        texts = [text for text in texts if "mathdefault" not in text]  # matplotlib's own numbers
        assert texts and all(text.count("$") == text.count(r"\$") for text in texts), name
        pyplot.close(figure)
    assert look.legend(gh.plot.densities(fit))[0] == "_under"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: gh.plot.series(f, "stpe"), "Did you mean 'step'"),
        (lambda f: gh.plot.series(f, animal="adda"), "Did you mean 'ada'"),
        (lambda f: gh.plot.series(f, start="2030"), "They span 2024-05-01"),
        (lambda f: gh.plot.series(f, end="soon"), "end= takes a time"),
        (lambda f: gh.plot.series(f.steps[:0]), "no rows"),
        (lambda f: gh.plot.series("tracks.csv"), "gh.read_tracks"),
        (lambda f: gh.plot.histograms(f.steps[["temp"]]), "gh.prepare"),
        (lambda f: gh.plot.histograms(f, bins=[3, 1]), "rising edges"),
        (lambda f: gh.plot.autocorrelation(f, lags=0), "lags="),
        (lambda f: gh.plot.densities(f.steps), "result of gh.fit"),
        (lambda f: gh.plot.densities(f, colors={"slow": "blurple"}), "no colour"),
        (lambda f: gh.plot.densities(f, colors={"slw": "red"}), "Did you mean 'slow'"),
        (lambda f: gh.plot.density_table(f, "step", values=[-1]), "can take"),
        (lambda f: gh.plot.parameters(f, "tmp"), "Did you mean 'temp'"),
        (lambda f: gh.plot.parameters(f, "hour"), "gh.plot.transitions"),
        (lambda f: gh.plot.stationary(f, "temp", at={"hour": [1, 2]}), "several values"),
        (lambda f: gh.plot.stationary(f, "temp", at={"temp": 20}), "its range"),
        (lambda f: gh.plot.state_probabilities(f.steps), r"fit.annotate\(\)"),
        (lambda f: gh.plot.residuals(f.steps), "no residuals"),
        (lambda f: gh.plot.activity_budget(f, "temp"), "too many"),
        (lambda f: gh.plot.random_effects(f), r"re\(id\)"),
        (lambda f: gh.plot.predictive_check(f), "takes the table"),
        (lambda f: gh.plot.smoothed_track(f), "gh.fit_ctcrw"),
        (lambda f: gh.plot.tracks(pd.DataFrame({"step": [1.0]})), "needs positions"),
        (lambda f: gh.plot.tracks(f, ellipses=True), "sd_x"),
        (lambda f: gh.plot.tracks(f, extent=(0, 1, 5, 4)), "west, east, south, north"),
        (lambda f: gh.plot.tracks(f, projection="utm"), "cartopy"),
        (lambda f: gh.plot.tracks(f, tile="satellite"), "Did you mean 'tiles'"),
        (lambda f: gh.plot.tracks(f, tiles="satelite"), "Did you mean 'satellite'"),
        (lambda f: gh.plot.tracks(f, tiles="http://127.0.0.1/{z}/{x}"), "{y}"),
        (lambda f: gh.plot.tracks(f, coastlines="shore.gpkg"), "existing file"),
    ],
)
def test_mistakes_are_explained_and_leave_no_figure(fit, call, message):
    with pytest.raises(gh.GeohmmError, match=message):
        call(fit)
    assert not pyplot.get_fignums()
