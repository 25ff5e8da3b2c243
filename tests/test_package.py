"""What `import geohmm` does, and installs that cannot be written to."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import geohmm as gh

PACKAGE = Path(gh.__file__).parent
ROOT = Path(__file__).parents[1]


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def test_import_is_silent_and_loads_nothing_heavy():
    done = python("import sys, geohmm; print(*sys.modules)", cwd=PACKAGE.parent)
    assert not {"numpy", "pandas", "numba", "matplotlib", "xarray"} & set(done.stdout.split())
    assert (done.stderr, done.stdout.count("\n")) == ("", 1)


def test_fitting_a_table_loads_no_geospatial_library():
    code = "import sys, geohmm as gh; gh.fit, gh.Model; print(*sys.modules)"
    loaded = set(python(code, cwd=PACKAGE.parent).stdout.split())
    assert not {"geopandas", "matplotlib", "xarray", "dask", "movingpandas"} & loaded


def test_a_plain_fit_command_loads_nothing_of_the_other_routes():
    code = (
        "import sys, geohmm.cli.start_up\n"
        "with geohmm.cli.start_up.libraries_loaded(): import geohmm.cli.options\n"
        "print(*sys.modules)\n"
        "import numpy, scipy.fft\n"
        "numpy.testing.assert_allclose(scipy.fft.fftshift([0, 1]), numpy.fft.fft([0.5, 0.5]))"
    )
    loaded = set(python(code, cwd=PACKAGE.parent).stdout.split())
    ours = {f"geohmm.{name}" for name in ("imputation", "joint", "selection", "simulation")}
    theirs = {"dask", "jinja2", "matplotlib", "movingpandas", "rasterio", "xarray", "formulaic"}
    parts = {"scipy.optimize", "scipy.spatial", "scipy.stats", "pyarrow.parquet", "geohmm.ctcrw"}
    assert not (ours | theirs | parts | {"numpy.f2py", "numpy.testing"}) & loaded


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(gh, name).__doc__ for name in gh.__all__)
    assert dir(gh) == sorted(gh.__all__)


def test_type_checkers_see_the_same_names():
    tree = ast.parse((PACKAGE / "__init__.py").read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert {a.name for n in imports if n.module.startswith("geohmm") for a in n.names} == set(
        gh.__all__
    )


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    copy = shutil.copytree(
        PACKAGE, tmp_path / "geohmm", ignore=shutil.ignore_patterns("__pycache__")
    )
    # Files in place of the cache folders stop root too, which permissions would not.
    blocked = copy / "engine" / "__pycache__"
    blocked.touch()
    settings = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = """
import numpy as np
from geohmm.engine import stationary
out = np.empty((2, 1))
moves = np.array([[0.9], [0.1], [0.3], [0.7]])
stationary.fill_stationary(moves, np.zeros(1, int), np.empty((2, 3)), out)
print(stationary.__file__, out.round(6).ravel().tolist())
"""
    done = python(code, cwd=tmp_path, env={**os.environ, **settings})
    assert done.stdout.strip() == f"{copy / 'engine' / 'stationary.py'} [0.75, 0.25]"


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {gh.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {gh.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_the_validation_page_cites_tests_that_exist():
    cited = re.findall(r"tests/[\w/]+\.py", (ROOT / "docs" / "validation.md").read_text("utf-8"))
    assert cited and [path for path in cited if not (ROOT / path).exists()] == []
