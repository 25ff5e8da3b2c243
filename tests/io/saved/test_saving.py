"""Saved fits: what comes back, what earlier versions wrote, and files that are not in order."""

import io
import json
import pickle
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import geohmm as gh
from geohmm.io.saved import archive

SAVED = Path(__file__).parent
MAKER = runpy.run_path(str(SAVED / "make.py"))
STORED = {path.name for path in SAVED.glob("format*.geohmm")}
STORED |= {f"format{archive.FORMAT_VERSION}_{kind}.geohmm" for kind in MAKER["KINDS"]}


def assert_same(result, *loaded):
    summary = result.summary()
    for each in loaded:
        assert type(each) is type(result) and each.model == result.model
        assert each.summary() == summary and each.converged == result.converged
        assert each.steps.attrs == result.steps.attrs
    for answer in (
        lambda each: gh.removed_fixes(each).filter(["id", "time", "reason", "geometry"]),
        lambda each: each.covariance,
        lambda each: each.annotate(),
        lambda each: each.annotate(result.steps[5:40]),
        lambda each: each.penalised_terms,
        lambda each: each.memberships,
    ):
        expected = answer(result)
        for each in loaded:
            pd.testing.assert_frame_equal(answer(each), expected, check_exact=True)


@pytest.mark.parametrize("kind", [kind for kind in MAKER["KINDS"] if kind != "partitioned"])
def test_each_kind_comes_back_the_same(kind, tmp_path):
    result = MAKER["make_fit"](kind)
    loaded = gh.load(gh.save(result, tmp_path / "a.geohmm"))
    assert_same(result, loaded, gh.load(gh.save(loaded, tmp_path / "again.geohmm")))
    assert loaded.steps.crs == result.steps.crs


@pytest.mark.parametrize("name", sorted(STORED))
def test_files_of_every_format_still_open(name):
    path = SAVED / name
    found = MAKER["answers"](MAKER["opened"](path))
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6, atol=1e-9, err_msg=name)


def test_a_stored_fit_keeps_what_was_set_aside():
    loaded = gh.load(SAVED / "format2_screened.geohmm")
    assert gh.removed_fixes(loaded)["reason"].tolist() == ["spike"]
    assert "simulated_d did not move" in loaded.summary()


def test_factors_of_any_type_keep_their_levels_and_order(fitted, tmp_path):
    rows = np.arange(len(fitted.steps))
    steps = pd.DataFrame(fitted.steps[["id", "time", "step"]]).assign(
        year=pd.Categorical(2020 + rows % 2, [2021, 2020, 1999], ordered=True),
        band=pd.cut(rows % 7, [-1, 2, 9]),
        night=rows % 5 == 0,
        tally=pd.array(np.where(rows % 9, rows, None), "Int32"),
        wait=pd.to_timedelta(rows, unit="s"),
    )
    steps = steps.set_index(["id", "time"], drop=False).rename_axis(["animal", "time"])
    model = gh.Model(2, {"step": gh.Gamma(mean="year + band + night")})
    result = gh.fit(model, steps, restarts=0)
    assert_same(result, gh.load(gh.save(result, tmp_path / "a.geohmm")))


def test_an_evaluated_fit_stays_unconverged(fitted, tmp_path):
    result = gh.evaluate(fitted.model, fitted.steps, fitted.coefficients["estimate"] + 0.01)
    loaded = gh.load(gh.save(result, tmp_path / "a.geohmm"))
    assert_same(result, loaded)
    assert not loaded.converged and len(gh.compare(loaded, fitted)) == 2


def test_what_parquet_cannot_hold_is_reported(fitted, tmp_path):
    steps = fitted.steps.assign(remark=[1, "two", None] * 90)
    steps.attrs["opened"] = range(3)
    result = gh.evaluate(fitted.model, steps, fitted.coefficients)
    with pytest.warns(gh.GeohmmWarning, match="'remark' .* saved as text.*'opened'.* not saved"):
        loaded = gh.load(gh.save(result, tmp_path / "a.geohmm"))
    assert loaded.steps["remark"][:2].tolist() == ["1", "two"]


def test_mistaken_calls(fitted, tmp_path):
    path = gh.save(fitted, tmp_path / "a.geohmm")
    with pytest.raises(gh.GeohmmError, match="already exists"):
        gh.save(fitted, path)
    with pytest.raises(gh.GeohmmError, match="and then a path"):
        gh.save(path, fitted)
    with pytest.raises(gh.GeohmmError, match="no such file"):
        gh.load(tmp_path / "b.geohmm")


@pytest.fixture
def altered(tmp_path):
    """Load a kept file after changing its members or its manifest."""

    def load(members=None, edit=None, kind="plain", method=zipfile.ZIP_DEFLATED):
        with zipfile.ZipFile(SAVED / f"format1_{kind}.geohmm") as original:
            contents = {name: original.read(name) for name in original.namelist()}
        manifest = json.loads(contents["manifest.json"])
        if edit:
            edit(manifest)
        contents |= {"manifest.json": json.dumps(manifest)} | (members or {})
        with zipfile.ZipFile(tmp_path / "a.geohmm", "w", method, compresslevel=1) as changed:
            for name, data in contents.items():
                if data is not None:
                    changed.writestr(name, data)
        return gh.load(tmp_path / "a.geohmm")

    return load


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def parquet(table, **options):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(table, buffer, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.update(format_version=99, written_by="9.0"), r"\(9.0\).*Upgrade geohmm"),
        (lambda m: m.update(format="other"), "not a saved fit"),
        (lambda m: m.update(format_version="1"), "no version"),
        (lambda m: m.update(kind="other"), "neither"),
        (lambda m: m["record"].update(log_likelihood=-1.0), "not the -1.0000 that was saved"),
        (lambda m: m["record"]["names"].reverse(), "their order"),
        (lambda m: m["record"]["model"].update(transitions="temp"), "other coefficients"),
        (lambda m: m["record"]["model"].update(transitions="eval('1')"), "formula"),
    ],
)
def test_an_edited_manifest_is_refused(altered, edit, message):
    with pytest.raises(gh.GeohmmError, match=f"Cannot load .*{message}"):
        altered(edit=edit)


@pytest.mark.parametrize(
    ("members", "kind", "message"),
    [
        ({"manifest.json": None}, "plain", "not a saved fit"),
        ({"manifest.json": "[" * 100_000}, "plain", "damaged"),
        ({"tables/steps.parquet": None}, "plain", "damaged"),
        ({"arrays/values.npy": npy(np.zeros(9))}, "plain", "log-likelihood"),
        ({"arrays/covariance.npy": npy(np.zeros(9))}, "plain", "wrong shape"),
        ({"arrays/paths.npy": npy(np.full((3, 200), 2, np.int8))}, "pooled", "states that"),
        ({"tables/steps.parquet": parquet(pa.table({"a": [1]}))}, "plain", "a second time"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_malformed_members_are_refused(altered, members, kind, message):
    with pytest.raises(gh.GeohmmError, match=message):
        altered(members, kind=kind)


def test_nothing_is_unpickled(altered, tmp_path):
    marker = tmp_path / "unpickled"

    class Touching:
        def __reduce__(self):
            return Path.touch, (marker,)

    with pytest.raises(gh.GeohmmError, match="damaged"):
        altered({"arrays/values.npy": npy(np.array([Touching()]))})
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(Touching()))
    with pytest.raises(gh.GeohmmError, match="not a saved fit"):
        gh.load(tmp_path / "fit.pickle")
    assert not marker.exists()


def test_files_that_unpack_too_far_are_refused(altered, monkeypatch):
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 2**20)
    assert altered().converged
    with pytest.raises(gh.GeohmmError, match="unpacks to 2 MiB"):
        altered({"padding": bytes(2**21)})
    empty = parquet(pa.table({"a": pa.nulls(10**6, pa.float64())}), compression="none")
    with pytest.raises(gh.GeohmmError, match="A table in it unpacks"):
        altered({"tables/steps.parquet": empty})
    with pytest.raises(gh.GeohmmError, match="other than deflate"):
        altered(method=zipfile.ZIP_BZIP2)


def test_truncation_and_flipped_bytes_never_change_a_number(tmp_path):
    original, path = SAVED / "format1_plain.geohmm", tmp_path / "a.geohmm"
    data, rng, expected = original.read_bytes(), np.random.default_rng(0), gh.load(original)
    for length in [0, 1, len(data) - 1, *rng.integers(len(data), size=20)]:
        path.write_bytes(data[:length])
        with pytest.raises(gh.GeohmmError, match="damaged or cut short"):
            gh.load(path)
    refused = 0
    for place in [*rng.integers(len(data), size=30), *rng.integers(-600, 600, size=30)]:
        flipped = bytearray(data)
        flipped[place] ^= 1 << rng.integers(8)
        path.write_bytes(flipped)
        try:
            assert gh.load(path).summary() == expected.summary()
        except gh.GeohmmError:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("kind", ["smooth", "pooled"])
def test_any_wrong_value_in_the_manifest_is_refused_or_harmless(altered, kind):
    rng, refused = np.random.default_rng(1), 0
    values = [None, -1, 1.5, "x", [], {}, [[]], {"a": None}]

    def edit(node):
        key = rng.choice(list(node)) if isinstance(node, dict) else rng.integers(len(node))
        if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.8:
            edit(node[key])
        else:
            node[key] = values[rng.integers(len(values))]

    expected = altered(kind=kind).coefficients
    for _ in range(40):
        try:
            result = altered(edit=edit, kind=kind)
        except gh.GeohmmError:
            refused += 1
        else:
            pd.testing.assert_frame_equal(result.coefficients, expected)
            assert len(result.annotate()) == len(result.steps)
    assert refused > 20
