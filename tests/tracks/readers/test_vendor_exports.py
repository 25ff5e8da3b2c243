"""Simulated tracks in the layouts of the tag makers' exports, read with no options."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.tracks.tables import read_fixes

TELONICS = "Telonics Data Report\nConverted using,TDC\n\nCTN,700001A\nComment,\n\n"
# The header, and a row from the id, the time in UTC (t) and on the local clock, x, y and a count.
EXPORTS = {
    "lotek": (
        "Device Name, Device ID,  Date & Time [GMT],Date & Time [Local], Latitude, Longitude,DOP\n"
        "-----------,----------,-------------------,-------------------,---------,----------,---",
        "Collar, {id}, {t:%m-%d-%Y %H:%M:%S}, {local:%m-%d-%Y %H:%M:%S}, {y}, {x}, 1.4",
    ),
    "vectronic": (
        "No,CollarID,UTC_Date,UTC_Time,LMT_Date,LMT_Time,SCTS_Date,SCTS_Time,ECEF_X [m],ECEF_Y [m],"
        "Latitude [°],Longitude [°],Sat,C/N,Sat,C/N,Easting,Northing,AnimalID,GroupID",
        "{k},{id},{t:%d.%m.%Y,%H:%M:%S},{local:%d.%m.%Y,%H:%M:%S},01.06.2024,10:00:00,4{k},7{k},"
        "{y},{x},0,0,0,0,N/A,N/A,N/A,N/A",
    ),
    "vectronic inventa": (
        "Collar ID;Acq. Time [UTC];Acq. Time [LMT];SCTS [UTC];Latitude[deg];Longitude[deg]",
        "{id};{t};{local};2024-06-01 10:00:{k:02};{y};{x}",
    ),
    "vectronic dbase": (
        '"COLLAR_CODE,C,8","UTC_DATE,D","UTC_TIME,C,8","LATITUDE,N,12,7","LONGITUDE,N,12,7"',
        "{id},{t:%d/%m/%Y,%H:%M:%S},{y},{x}",
    ),
    "telonics": (
        f"{TELONICS}CTN,Acquisition Time,Acquisition Start Time,Iridium Latitude,Iridium Longitude,"
        "GPS Fix Time,GPS Fix Attempt,GPS Latitude,GPS Longitude,Receive Time",
        "{id},{t:%Y.%m.%d %H:%M:%S},{t:%Y.%m.%d %H}:00:00,1.{k},2.{k},{t:%Y.%m.%d %H:%M:%S},"
        "Succeeded,{y},{x},2024.06.01 10:00:00",
    ),
    "ats": (
        "CollarSerialNumber,Year,Julianday,Hour,Minute,Latitude,Longitude,HDOP,FixTime,2D/3D,Date",
        "{id},{t:%y,%j,%H,%M},{y},{x},1.1,{k},3,{t:%m/%d/%Y}",
    ),
    "ornitela": (
        "device_id,UTC_datetime,UTC_date,UTC_time,datatype,satcount,Latitude,Longitude,acc_x,acc_y,",
        "{id},{t},{t:%Y-%m-%d,%H:%M:%S},GPS,6,{y},{x},{k},-{k},",
    ),
    "e-obs": (
        "key-bin-checksum,tag-serial-number,start-timestamp,longitude,latitude,status,"
        "used-time-to-get-fix,timestamp-of-fix",
        "99{k},{id},{t:%Y-%m-%d %H}:00:00.000,{x},{y},A,31,{t}.000",
    ),
    "technosmart": (
        "TagID\tDate\tTime\tX\tY\tZ\tlocation-lat\tlocation-lon\thdop",
        "{id}\t{t:%d/%m/%Y\t%H:%M:%S}.000\t0.{k}\t-0.{k}\t0.98\t\t\t\n"
        "{id}\t{t:%d/%m/%Y\t%H:%M:%S}.000\t0.{k}\t-0.{k}\t0.98\t{y}\t{x}\t1.2",
    ),
    "earthranger": (
        "id,geometry,extra__subject__name,groupby_col,fixtime,extra__created_at",
        "u{id}-{k},POINT ({x} {y}),{id},g{id},{t}+00:00,{local}+00:00",
    ),
    "earthranger in a zone": (
        "collar_id,recorded_at (GMT+3),created_at (GMT+3),lon,lat",
        "{id},{local},2024-06-01 10:00:{k:02},{x},{y}",
    ),
    "argos": (
        "platformId;locationDate;latitude;longitude;locationClass;latitude2;longitude2;date",
        "{id};{t};{y};{x};B;1.{k};2.{k};{local}\n{id};{t};{y};{x};B;1.{k};2.{k};{local}.5",
    ),
    "layouts in the header": (
        "id,date_dd_mm_yyyy,time_hh_mm_ss,latitude_decimal_degrees,Longitude (E)",
        "{id},{t:%d/%m/%Y,%H:%M:%S},{y},{x}",
    ),
}


def export(name, table):
    header, row = EXPORTS[name]
    local = table["time"] + pd.Timedelta("3h")
    rows = zip(table["id"], table["time"], local, table["lon"], table["lat"], strict=True)
    keys = ("id", "t", "local", "x", "y")
    lines = [row.format(k=k, **dict(zip(keys, each, strict=True))) for k, each in enumerate(rows)]
    return "\n".join([header, *lines, ""])


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_reads_as_the_track_behind_it(name, tmp_path, simulated, assert_holds):
    table = simulated()
    (tmp_path / "a.csv").write_text(export(name, table), encoding="utf-8")
    assert_holds(read_fixes(tmp_path / "a.csv"), table)


def test_an_archive_with_prose_and_sensor_tables(tmp_path, simulated, assert_holds):
    table = simulated()
    prose = 'Notes\n\nThe grid has its own longitude and latitude\nIt was "looked up for each fix\n'
    readings = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["x", "y"])
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("readme.txt", prose)
        archive.writestr("notes.txt", prose)
        archive.writestr("about.txt", prose.replace('"', ""))
        archive.writestr("acc.csv", readings.to_csv(index=False))
        archive.writestr("data/study.csv", table.to_csv(index=False))
    assert_holds(read_fixes(tmp_path / "a.zip"), table)
    assert_holds(read_fixes(tmp_path / "a.zip", layer="study"), table)
