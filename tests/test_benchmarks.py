"""Every benchmark still runs, once and tiny. Nothing here is timed."""

import importlib

import pytest

from benchmarks.common import NAMES, ROOT

EXTRAS = {"gradients": "jax", "gaussian": "hmmlearn"}
ON_FIELD_DATA = (
    "gradients",
    "fits",
    "continuous_time",
    "two_time_scales",
    "large_files",
    "paper",
    "selection",
    "joint_degraded",
    "joint_studies",
)


def test_every_benchmark_is_listed():
    files = {path.stem for path in (ROOT / "benchmarks").glob("[a-z]*.py")}
    assert files - {"common"} == set(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_benchmark_gives_a_table(name, request):
    if name in EXTRAS:
        pytest.importorskip(EXTRAS[name], reason="it comes with the benchmark extra only")
    if name in ON_FIELD_DATA:
        request.getfixturevalue("shared")
    lines = importlib.import_module(f"benchmarks.{name}").run(quick=True)
    assert sum(line.startswith("|") for line in lines) >= 3
