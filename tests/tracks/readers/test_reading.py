import contextlib
import csv
import gzip
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from geohmm import GeohmmError, GeohmmWarning
from geohmm.tracks import coordinates
from geohmm.tracks.readers import archives
from tests.tracks.tables import read_fixes

NAMES = [
    ("id", "time", "lon", "lat"),
    ("individual-local-identifier", "timestamp", "location-long", "location-lat"),
    ("individual.local.identifier", "timestamp", "location.long", "location.lat"),
    ("individual_local_identifier", "timestamp", "location_long", "location_lat"),
    ("DeployID", "Date", "Longitude", "Latitude"),
    ("Platform ID No.", "Loc. date", "Longitude", "Latitude"),
    ("id", "t_", "x_", "y_"),
    ("Animal ID", "DateTime (UTC)", "Longitude [°]", "Latitude [°]"),
]
LAYOUTS = ["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%H:%M:%S %d-%b-%Y"]


def write(folder, content, name="tracks.csv"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(folder, members):
    with zipfile.ZipFile(folder / "tracks.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return folder / "tracks.zip"


def as_someone_saves_it(table, rng):
    """The table as bytes, in a random one of the ways that programs write CSV."""

    def pick(*options):
        return options[rng.integers(len(options))]

    delimiter, decimal = pick(
        (",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")
    )
    names = [pick(str, str.upper, str.lower)(name) for name in pick(*NAMES)]
    table = table.assign(time=table["time"].dt.strftime(pick(*LAYOUTS)))
    table = table.set_axis([*names, "temp"], axis=1).sample(frac=1, random_state=rng)
    table = table[rng.permutation(table.columns)]
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC)
    lines = table.to_csv(sep=delimiter, decimal=decimal, quoting=quoting, index=False).splitlines()
    spaced, ending = pick(delimiter, f"{delimiter} ", f" {delimiter} "), pick("", delimiter)
    lines = [line.replace(delimiter, spaced) + ending for line in lines]
    lines.insert(
        rng.integers(1, len(lines)), pick("", "  ", delimiter * 4, lines[0], "# collar swap")
    )
    title = pick([], ["Simulated collars, May; all"], [f"sep={delimiter}"], ["", "Export", ""])
    text = pick("\n", "\r\n", "\r").join([*title, *lines, *pick([], [""], ["", "", "End"])])
    data = text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"))
    return pick(bytes, gzip.compress)(data)


@pytest.mark.parametrize("seed", range(60))
def test_every_dialect_reads_as_the_clean_table(seed, tmp_path, simulated, assert_holds):
    table = simulated(seed)
    fixes = read_fixes(write(tmp_path, as_someone_saves_it(table, np.random.default_rng(seed))))
    assert_holds(fixes, table)
    assert list(fixes) == ["id", "time", "temp", "geometry"]
    assert list(fixes["temp"]) == list(table["temp"])


def save(table, points, path):
    if path.suffix == ".xlsx":
        table.to_excel(path, index=False, startrow=2, startcol=1)
    elif path.suffix == ".parquet":
        points.to_parquet(path)
    elif path.suffix == ".csv":
        table.to_csv(path, index=False)
    else:  # a Shapefile has no field for a date with its time
        (points.astype({"time": str}) if path.suffix == ".shp" else points).to_file(path)
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "gpkg", "shp", "geojson", "parquet"])
def test_formats_plain_and_zipped(suffix, tmp_path, simulated, as_points, assert_holds):
    table = simulated()
    fixes = read_fixes(save(table, as_points(table), tmp_path / f"a.{suffix}"))
    assert_holds(fixes, table)
    assert list(fixes["temp"]) == list(table["temp"])
    members = {f"data/{path.name}": path.read_bytes() for path in tmp_path.iterdir()}
    members |= {"README.txt": "Simulated tracks.", "__MACOSX/._a.csv": b"\0\5"}
    assert_holds(read_fixes(zipped(tmp_path, members)), table)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "geojson", "parquet"])
def test_damage_never_escapes_as_another_error(suffix, tmp_path, simulated, as_points):
    table = simulated(count=6)
    data = save(table, as_points(table), tmp_path / f"a.{suffix}").read_bytes()
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(40):
        broken = bytearray(data[: rng.integers(len(data))] if rng.random() < 0.3 else data)
        for place in rng.integers(0, len(broken) + 1, 2):
            broken[place : place + 1] = bytes([rng.choice(list(b'",;\n:-.9e \xff'))])
        refused += 1
        with contextlib.suppress(GeohmmError):
            read_fixes(write(tmp_path, bytes(broken)), quiet=True)
            refused -= 1
    assert refused >= 5


def test_gpx_tracks_are_animals(tmp_path, simulated, assert_holds):
    table = simulated()
    point = '<trkpt lat="{0.lat}" lon="{0.lon}"><time>{0.time:%Y-%m-%dT%H:%M:%SZ}</time></trkpt>'
    tracks = "".join(
        f"<trk><name>{name}</name><trkseg>{''.join(map(point.format, rows.itertuples()))}"
        "</trkseg></trk>"
        for name, rows in table.groupby("id")
    )
    text = f'<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" creator="a">{tracks}</gpx>'
    assert_holds(read_fixes(write(tmp_path, text, "a.gpx")), table)


def test_a_fastloc_export_is_not_grouped_by_satellite(tmp_path, simulated, assert_holds):
    table = simulated()
    line = "{0.id},{0.time:%d-%b-%Y,%H:%M:%S},1,{0.lat},{0.lon},15,2\n"
    header = "Name,Day,Time,LocNumber,Latitude,Longitude,Id,Id\n"
    assert_holds(
        read_fixes(write(tmp_path, header + "".join(map(line.format, table.itertuples())))), table
    )


def test_layers_and_sheets(tmp_path, simulated, as_points, assert_holds):
    table = simulated()
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"about": ["simulated"]}).to_excel(book, sheet_name="notes")
        for name, rows in table.groupby("id"):
            rows.drop(columns="id").to_excel(book, sheet_name=name, index=False)
            as_points(rows).to_file(tmp_path / "a.gpkg", layer=name)
    assert_holds(read_fixes(tmp_path / "a.xlsx"), table)
    with pytest.raises(GeohmmError, match="layer="):
        read_fixes(tmp_path / "a.gpkg")
    assert_holds(read_fixes(tmp_path / "a.gpkg", layer="007"), table[:24])


def test_several_files(tmp_path, simulated, as_points, assert_holds):
    table = simulated()
    first = write(
        tmp_path, table[:24].drop(columns="id").assign(lc=1).to_csv(index=False), "007.csv"
    )
    as_points(table[24:].assign(lc="B")).to_crs(3857).to_file(tmp_path / "b.gpkg")
    fixes = read_fixes([tmp_path / "*.gpkg", first])
    assert_holds(fixes, table)
    assert set(fixes["lc"]) == {"1", "B"}
    namesake = write(tmp_path, first.read_bytes(), "other/007.csv")
    assert read_fixes([first, namesake])["id"].nunique() == 2
    with pytest.raises(GeohmmError, match=r"not c\.csv"):
        read_fixes([first, write(tmp_path, "lon,lat\n1,2\n2,3\n", "c.csv")])


@pytest.mark.parametrize(
    ("text", "options", "x", "y"),
    [
        ("lon;lat\n16,125;-48,500\n16,250;-48,750", {}, 16.125, -48.5),
        ("lon,lat\n16°30'36\"W,48 15.0 N\n16.6W,N48.3", {}, -16.51, 48.25),
        ("lon,E/W,lat,N/S\n16.5,W,48.25,S\n16.6,W,48.3,S", {}, -16.5, -48.25),
        ("x;y\n512.345;6.253.915\n512.400;6.253.999", {}, 512345, 6253915),
        ("x;y\n512 345,5;\u22126 253 915\n512 400;\u22126 253 999", {}, 512345.5, -6253915),
        ('x,y\n"512,345","253,915"\n"512,400","253,999"', {"decimal": "."}, 512345, 253915),
        ("x y\n 500   700\n 600   800", {}, 500, 700),
        ("n,geometry\n1,POINT (500 700)\n2,POINT (600 800)", {}, 500, 700),
        ("lon,lat\ndegrees_east,degrees_north\n16,48\n17,49", {}, 16, 48),
        ("Title\nOst,Nord\n500,700\n600,800", {"x": "ost", "y": "nord"}, 500, 700),
        ("lon,lat,x,y\n15,54,5e5,6e6\n15,55,5e5,6.1e6", {"crs": 32633}, 5e5, 6e6),
    ],
)
def test_coordinates_as_people_write_them(tmp_path, text, options, x, y):
    found = np.array(coordinates(read_fixes(write(tmp_path, text), **options)))
    np.testing.assert_allclose(found[:, 0], [x, y])


def test_other_columns_get_their_types(tmp_path):
    text = "x,y,n,depth,wet,code,sex\n500,700,1,NA,TRUE,007,?\n600,800,2,1.5,false,8,F\n"
    fixes = read_fixes(write(tmp_path, text))
    expected = {"wet": [True, False], "code": ["007", "8"], "sex": ["?", "F"]}
    assert fixes[list(expected)].to_dict("list") == expected
    assert [fixes[name].dtype.kind for name in ("n", "depth", "wet")] == ["i", "f", "b"]


def test_a_last_line_that_is_cut_short_is_dropped(tmp_path):
    path = write(tmp_path, "lon,lat,temp\n16.1,48.1,5\n16.2,48.2,6\n16.3,4")
    with pytest.warns(GeohmmWarning, match="cut short"):
        assert len(read_fixes(path)) == 2


def test_code_pages(tmp_path):
    text = "id,lon,lat\n{0},1,2\n{0},2,3\n"
    pasted = text.format("Zoë").encode() + "Zoë,3,4\n".encode("cp1252")
    with pytest.warns(GeohmmWarning, match="cp1252"):
        assert list(read_fixes(write(tmp_path, pasted))["id"]) == ["Zoë"] * 3
    path = write(tmp_path, text.format("Медведь").encode("cp1251"))
    with pytest.raises(GeohmmError, match="encoding="):
        read_fixes(path)
    assert read_fixes(path, encoding="cp1251")["id"][0] == "Медведь"


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "empty"),
        ("lon,lat\n", {}, "no rows"),
        ("a,b\n1,2\n", {}, "among the columns 'a', 'b'"),
        ("lon,lat\n1,2\n", {"id": "lam"}, "Unknown column 'lam'"),
        ("lon,lat\n1,2\n", {"x": "lon"}, "two coordinate columns"),
        ("lon,lat\n1,2\n", {"timezone": "Mars"}, "not a time zone"),
        ("lon,lat\n1,2\n16,1,48,2\n", {}, "Line 3 has 4 fields"),
        ('lon,lat,note\n1,2,a\n2,3,"b\n3,4,c\n', {}, "Line 3 has a stray quote"),
        ("lon,lat\n1,2\n2,#DIV/0!\n", {}, "'#DIV/0!'"),
        ('x,y\n"512,345","253,915"\n"512,400","253,999"', {}, "decimal="),
        ("lon,lat\n15,54\n15,55\n", {"crs": 32633}, "hold degrees"),
        ("easting,northing,utm_zone\n8e5,6e6,32N\n2e5,6e6,33N\n", {}, "several UTM zones"),
        ("x,y,zone\n7e5,6e6,32\n3e5,6e6,33\n", {}, "several UTM zones"),
        ("easting,northing,utm_zone\n5e5,1e3,36N\n5e5,9999e3,36M\n", {}, "several UTM zones"),
        ("<html></html>", {}, "not GPX"),
        (b"\xd0\xcf\x11\xe0", {}, "xlsx"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", {}, "not a format of tracks"),
        (gzip.compress(b"lon,lat\n1,2\n2,3\n", mtime=0)[:-9], {}, "cut short"),
    ],
)
def test_refusals_name_their_cause(tmp_path, content, options, cause):
    with pytest.raises(GeohmmError, match=cause):
        read_fixes(write(tmp_path, content), **options)


@pytest.mark.parametrize(
    ("column", "zones"), [("utm_zone", "36S 36T"), ("zone", "1 2"), ("zone", "core edge")]
)
def test_bands_of_one_zone_and_other_zones_share_a_plane(tmp_path, column, zones):
    content = "easting,northing,{}\n5e5,4e6,{}\n501e3,4e6,{}\n".format(column, *zones.split())
    assert coordinates(read_fixes(write(tmp_path, content)))[0].tolist() == [5e5, 501e3]


@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_MINIMAL])
@pytest.mark.parametrize("delimiter", " \t")
def test_row_names_without_a_header(tmp_path, simulated, assert_holds, delimiter, quoting):
    table = simulated()
    named = table.set_axis([str(k + 1) for k in table.index])
    text = named.to_csv(sep=delimiter, index_label=False, quoting=quoting)
    assert_holds(read_fixes(write(tmp_path, text)), table)


def test_a_missing_file_or_a_folder(tmp_path):
    for path, cause in ((tmp_path / "none.csv", "no file"), (tmp_path, "folder"), ([], "a path")):
        with pytest.raises(GeohmmError, match=cause):
            read_fixes(path)


@pytest.mark.parametrize(
    ("limit", "cause"), [("MAX_UNPACKED_BYTES", "GiB"), ("_ALWAYS_ALLOWED_BYTES", "200 times")]
)
def test_the_unpacked_size_is_limited(tmp_path, monkeypatch, limit, cause):
    monkeypatch.setattr(archives, limit, 10**5)
    data = b"lon,lat\n" + b"1,2\n" * 10**6
    for path in (write(tmp_path, gzip.compress(data)), zipped(tmp_path, {"a.csv": data})):
        with pytest.raises(GeohmmError, match=cause):
            read_fixes(path)


def test_what_was_recognised_is_shown(tmp_path, simulated, capsys, no_warning):
    path = write(tmp_path, simulated().rename(columns={"id": "Tag"}).to_csv(index=False))
    tracks = gh.read_tracks(path)
    assert [trajectory.id for trajectory in tracks] == ["007", "Zoë"]
    shown = capsys.readouterr()
    assert "48 fixes of 2 animals" in shown.err and "id from 'Tag'" in shown.err
    gh.read_tracks(path, quiet=True)
    assert (shown.out, capsys.readouterr().err) == ("", "")


def test_reading_fixes_does_not_load_movingpandas(tmp_path):
    path = write(tmp_path, "lon,lat\n1,2\n2,3\n")
    code = (
        "import sys; import geohmm as gh; from geohmm.tracks import read_bare; "
        "gh.prepare(read_bare(sys.argv[1])); sys.exit('movingpandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, path], check=False).returncode == 0
