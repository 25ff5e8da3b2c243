"""`fit_joint` on real hourly GPS tracks that were made worse, beside `fit` on them as they are.

``python -m benchmarks.joint_degraded Cilla`` runs only that animal.
"""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import geohmm as gh
from benchmarks.common import markdown, shared_folder, timed
from geohmm.tracks import as_fixes

MODEL = gh.Model(["rest", "feed", "travel"], {"step": gh.Gamma(), "angle": gh.WrappedCauchy()})
FIXES = 2000
FILES = dict.fromkeys(["Cilla", "Mvubu", "Toni"], "buffalo_movebank.csv.gz")
FILES["Salif Keita"] = "elephants_movebank.csv.gz"
WAYS = ("its own grid", "30 minutes off", "random times")
BRIEF = {"chains": 2, "max_iterations": 600, "draws": 30}  # so that all take a few minutes


def first_fixes(animal: str) -> Any:
    """The animal's first fixes, in its UTM zone."""
    fixes = as_fixes(gh.read_tracks(shared_folder() / "data" / FILES[animal]))
    fixes = fixes[fixes["id"] == animal].iloc[:FIXES]
    return fixes[["id", "time", "geometry"]].to_crs(fixes.estimate_utm_crs())


def degraded(fixes: Any, way: str) -> tuple[Any, dict[str, Any]]:
    """The fixes, and the arguments of `fit_joint` for them."""
    hours = (fixes["time"] - fixes["time"].iloc[0].floor("h")) / pd.Timedelta("1h")
    if way == "its own grid":
        return fixes, {"error": 10}
    if way == "30 minutes off":
        phase = np.angle(np.exp(2j * np.pi * hours).sum()) / (2 * np.pi)
        origin = fixes["time"].iloc[0].floor("h") + pd.Timedelta(hours=phase + 0.5)
        return fixes, {"error": 10, "origin": origin.round("min")}
    rng = np.random.default_rng(0)
    when = np.sort(rng.uniform(hours.min(), hours.max(), round(np.ptp(hours))))
    when = when[np.diff(hours)[np.searchsorted(hours, when) - 1] < 1.5]  # none in the real gaps
    x, y = (rng.normal(np.interp(when, hours, z), 15) for z in (fixes.geometry.x, fixes.geometry.y))
    time = fixes["time"].iloc[0].floor("h") + pd.to_timedelta(when, "h").round("ms")
    return pd.DataFrame({"time": time, "x": x, "y": y}), {"error": 15}


def _figures(result: Any) -> list[str]:
    hidden = result.diagnostics.query("hidden").index if isinstance(result, gh.PooledFit) else []
    steps = result.parameters().query("stream == 'step' and parameter == 'mean'")["estimate"]
    means = [
        f"({mean:.0f})" if f"{name}:Intercept" in hidden else f"{mean:.0f}"
        for name, mean in steps.items()
    ]
    shares = result.activity_budget()["estimate"]
    return [", ".join(means), ", ".join(f"{share:.3f}" for share in shares), str(result.converged)]


def rows(
    animal: str, ways: tuple[str, ...] = WAYS, count: int = FIXES, **limits: Any
) -> Iterator[list[str]]:
    """A row for the direct fit, and one for each way; a hidden mean is in brackets."""
    fixes = first_fixes(animal).iloc[:count]
    yield [animal, "`gh.fit`", *_figures(gh.fit(MODEL, gh.prepare(fixes, interval="1h"))), ""]
    for way in ways:
        table, options = degraded(fixes, way)
        options |= {"interval": "1h", "progress": False, **limits}
        seconds, result = timed(partial(gh.fit_joint, MODEL, table, **options))
        yield ["", way, *_figures(result), f"{seconds:.0f}"]


def run(quick: bool = False, animals: tuple[str, ...] = tuple(FILES)) -> list[str]:
    """Step means and shares of time, for resting, feeding and travelling."""
    if quick:
        found = list(rows("Cilla", WAYS[2:], 100, chains=2, max_iterations=150, draws=2))
    else:
        found = [row for animal in animals for row in rows(animal, **BRIEF)]
    return markdown(["Animal", "Fit", "Step means (m)", "Shares", "Converged", "Seconds"], found)


if __name__ == "__main__":
    print("\n".join(run(animals=tuple(sys.argv[1:]) or tuple(FILES))))
