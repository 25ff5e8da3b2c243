"""A file reads the same wherever its blocks end, and whichever parser takes each."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from geohmm.tracks.readers import line_blocks
from tests.tracks.tables import read_fixes


def messy_lines(table):
    table = table.assign(sex=["f ", "m", "NA", "f"] * (len(table) // 4), remark="fine", n=7)
    table.loc[[11, 150], "remark"] = 'two,"quoted"\nlines\n\nand more'
    table.loc[290, "n"] = 8
    lines = table.to_csv(index=False).split("\n")
    lines[40] += ",one,too many"
    lines[90] = lines[90].replace("fine", '"open')
    lines[120] = lines[120].replace(",fine", ', "spaced, quoted"')
    lines[260:260] = ["", "battery changed", lines[0]]
    return ["Collar download", *lines]


def read(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gh.GeohmmWarning)
        fixes = read_fixes(path, quiet=True)
    return fixes, [str(each.message) for each in caught]


@pytest.mark.parametrize(("size", "ending"), [(1, "\n"), (700, "\r\n"), (3000, "\n"), (900, "\r")])
def test_blocks_change_nothing(simulated, assert_holds, tmp_path, monkeypatch, size, ending):
    table, path = simulated(count=150), tmp_path / "collar.csv"
    path.write_bytes(ending.join(messy_lines(table)).encode())
    expected, notes = read(path)
    monkeypatch.setattr(line_blocks, "BLOCK_BYTES", size)
    fixes, same_notes = read(path)
    pd.testing.assert_frame_equal(fixes, expected)
    assert same_notes == notes and "2 lines with a stray quote or too many fields (42" in notes[0]
    assert_holds(fixes, table.drop(index=[36, 86]))
    assert fixes["remark"].value_counts().to_dict() == {
        "fine": 295,
        'two,"quoted"\nlines\n\nand more': 2,
        "spaced, quoted": 1,
    }
    assert fixes["sex"].dtype == fixes["id"].dtype == pd.Series(["text"]).dtype
    assert fixes["sex"][:4].fillna("none").tolist() == ["f", "m", "none", "f"]
    assert fixes["n"].dtype == np.int64 and fixes["n"].sum() == 7 * 298 + 1


def test_malformed_lines_reach_the_removed_layer(simulated, tmp_path):
    lines, path = messy_lines(simulated(count=150)), tmp_path / "collar.csv"
    path.write_text("\n".join([*lines[:-1], "Zoë,2024-09-09 10:00,4"]), "utf-8")
    with pytest.warns(gh.GeohmmWarning):
        tracks = gh.read_tracks(path, quiet=True)
        removed = gh.removed_fixes(gh.prepare(tracks, screen=False))
    pd.testing.assert_frame_equal(removed, gh.removed_fixes(tracks))
    assert removed["reason"].tolist() == ["malformed line"] * 3
    assert removed["unreadable"].tolist() == [
        f"collar, line 42: {lines[41]}",
        f"collar, line 92: {lines[91]}",
        f"collar, line {len(lines)}: Zoë,2024-09-09 10:00,4",
    ]


def test_a_fit_with_malformed_lines_is_saved_and_exported(simulated, tmp_path):
    path = tmp_path / "collar.csv"
    path.write_text("\n".join(messy_lines(simulated(count=150))), "utf-8")
    with pytest.warns(gh.GeohmmWarning):
        steps = gh.prepare(gh.read_tracks(path, quiet=True), screen=False)
    fit = gh.fit(gh.Model(2, {"step": gh.Gamma(), "angle": gh.WrappedCauchy()}), steps, restarts=0)
    gh.save(fit, tmp_path / "fit.geohmm")
    layer = gh.export(gh.load(tmp_path / "fit.geohmm"), tmp_path / "a.gpkg", layers="removed")
    assert gpd.read_file(layer)["unreadable"].str[:15].tolist() == [
        f"collar, line {number}" for number in (42, 92)
    ]


def test_bad_lines_are_judged_against_the_whole_file(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(line_blocks, "BLOCK_BYTES", 500)
    lines, path = simulated(count=150).to_csv(index=False).split("\n"), tmp_path / "collar.csv"

    def spoil(count):
        path.write_text(
            "\n".join(x + ",1" * (1 < k <= count + 1) for k, x in enumerate(lines)), "utf-8"
        )
        return path

    assert len(read(spoil(20))[0]) == 280
    with pytest.raises(gh.GeohmmError, match="Line 3 has 6 fields"):
        read(spoil(40))


def test_short_numbers_are_read_by_their_distinct_values(simulated, tmp_path, monkeypatch):
    table, rng = simulated(count=1500), np.random.default_rng(0)
    table = table.assign(temp=rng.integers(-99, 99, len(table)) / 10, n=np.arange(len(table)))
    table = table.assign(code=[f"{k % 150:03}" for k in table["n"]])
    table.loc[2500, "temp"] = 1234.56789
    table.to_csv(path := tmp_path / "collar.csv", index=False)
    monkeypatch.setattr(line_blocks, "BLOCK_BYTES", 10_000)
    columns = ["temp", "n", "code"]
    pd.testing.assert_frame_equal(pd.DataFrame(read(path)[0][columns]), table[columns])
