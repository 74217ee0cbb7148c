"""The attributes of a GIS layer, as the file holds them.

GDAL gives each field one type. That turns text among numbers into 0, a code such as 10-01-02 into a
date, and long identifiers beside a gap into rounded floats; and it sets a layer's key apart. So
GDAL is asked only for what it keeps. Each function takes a private copy of the file.
"""

import contextlib
import json
import sqlite3
from pathlib import Path
from typing import Any

import pandas as pd

_SHX_HEADER, _SHX_RECORD = 100, 8  # bytes
_DBF_FIELD, _DBF_TYPE = 32, 11  # the bytes that describe a field, and its type's place among them


def of_geopackage(path: Path, layer: str, encoding: str | None) -> pd.DataFrame:
    with contextlib.closing(sqlite3.connect(path)) as base:
        base.text_factory = lambda text: text.decode(encoding or "utf-8")
        # GDAL reads only as many features as this table says, which other programs leave stale.
        base.execute("drop table if exists gpkg_ogr_contents")
        query = "select column_name from gpkg_geometry_columns where table_name = ?"
        geometry = base.execute(query, [layer]).fetchone()
        rows = base.execute('select * from "{}"'.format(layer.replace('"', '""')))
        names = [column[0] for column in rows.description]
        frame = pd.DataFrame(rows.fetchall(), columns=names, dtype=object)
    is_counter = list(frame.get("fid", [None])) == list(range(1, len(frame) + 1))
    return frame.drop(columns=[*(geometry or ()), *["fid"] * is_counter], errors="ignore")


def of_geojson(path: Path, layer: str, encoding: str | None) -> pd.DataFrame:
    content = json.loads(path.read_bytes().decode(encoding or "utf-8").lstrip("\ufeff"))
    features = content.get("features", [content])
    rows = [({"id": f["id"]} if "id" in f else {}) | (f.get("properties") or {}) for f in features]
    return pd.DataFrame(rows, index=range(len(rows)), dtype=object)


def of_shapefile(path: Path, layer: str, encoding: str | None) -> pd.DataFrame:
    import pyogrio

    with path.open("rb") as file:
        if path.stat().st_size < 2 * int.from_bytes(file.read(28)[24:]):
            raise EOFError("its .shp is cut short")
    # GDAL pairs shapes and records by position, and stops at the end of the shorter file.
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    records = int.from_bytes(table[4:8], "little")
    shapes = (path.with_suffix(".shx").stat().st_size - _SHX_HEADER) // _SHX_RECORD
    if records != shapes:
        raise EOFError(f"it has {shapes:,} shapes, but {records:,} records in its .dbf")
    # Numbers are stored as text, and GDAL hands that over if their fields are declared so.
    ends = table[::_DBF_FIELD].index(b"\r", 1)
    types = slice(_DBF_FIELD + _DBF_TYPE, _DBF_FIELD * ends, _DBF_FIELD)
    is_numeric = [kind in b"NF" for kind in table[types]]
    table[types] = table[types].translate(bytes.maketrans(b"NF", b"CC"))
    path.with_suffix(".dbf").write_bytes(table)
    # GDAL lacks many of Python's names for encodings. Latin-1 keeps the bytes for Python to decode.
    about, rows, _, fields = pyogrio.raw.read(
        path, encoding=encoding and "ISO-8859-1", return_fids=True, datetime_as_string=True
    )

    def cell(text: Any, is_number: bool = False) -> Any:
        if is_number and text:
            with contextlib.suppress(ValueError):
                return int(text) if text.lstrip("-").isdigit() else float(text)
            return text.strip("*")  # dBase's mark of a missing number
        return text.encode("latin-1").decode(encoding) if encoding and type(text) is str else text

    columns = [[cell(c, n) for c in f.tolist()] for f, n in zip(fields, is_numeric, strict=True)]
    return pd.DataFrame(columns, list(map(cell, about["fields"])), rows, dtype=object).T


READERS = {".gpkg": of_geopackage, ".geojson": of_geojson, ".shp": of_shapefile}
DAMAGE = (sqlite3.Error, EOFError, OSError, json.JSONDecodeError, AttributeError, TypeError)
