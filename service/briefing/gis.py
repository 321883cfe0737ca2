"""Writes a list, or the whole surface, for a GIS."""

import io
import json
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import polars as pl
import shapely
from shapely.geometry import mapping

from nearcast.model.data.arrays import Floats
from nearcast.model.data.files import write_whole
from nearcast.model.data.times import HOUR, rfc3339
from nearcast.model.products.place_table import target_column
from nearcast.model.products.targets import in_words, summed
from nearcast.service.briefing.briefing import Briefing
from nearcast.service.output.escapes import printable
from nearcast.service.workflows.shift_list import ShiftList

# The grid is a Mercator projection of the same ellipsoid, so in this system its cells are exact squares of one size.
_WORLD_MERCATOR = 3395
# The tags of GeoTIFF 1.1 (OGC 19-008r4), and the two that GDAL adds.
_PIXEL_SCALE = 33550
_TIE_POINT = 33922
_GEO_KEYS = 34735
_GDAL_METADATA = 42112
_GDAL_NO_DATA = 42113
# A header that announces three keys. They say that the system is projected, that a pixel is an area, and which system.
_KEYS = (1, 1, 1, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, _WORLD_MERCATOR)


def _about(listed: ShiftList) -> dict[str, str]:
    """GIS tools drop a collection's own fields, so each feature says what it is a forecast of."""
    end = listed.start + listed.hours * HOUR
    return {"target": in_words(listed.targets.names), "start": rfc3339(listed.start), "end": rfc3339(end)}


def write_geojson(path: Path, briefing: Briefing) -> None:
    listed = briefing.listed
    about = _about(listed)
    rows = listed.table.drop("geometry", strict=False).iter_rows(named=True)
    features = [
        {"type": "Feature", "geometry": mapping(shape), "properties": row | about}
        for row, shape in zip(rows, listed.places.shapes, strict=True)
    ]
    totals = {"model": listed.targets.id, "hours": listed.hours, "expected_total": listed.places.expected_total}
    write_whole(path, json.dumps({"type": "FeatureCollection", **about, **totals, "features": features}).encode())


def write_geopackage(path: Path, briefing: Briefing) -> None:
    import pyogrio

    listed = briefing.listed
    about = (pl.lit(value).alias(name) for name, value in _about(listed).items())
    table = listed.table.drop("geometry", strict=False).with_columns(about)
    shapes = listed.places.shapes
    # A layer has one type of shape. An exclusion area may have cut some polygons in two.
    shape_type = max((shape.geom_type for shape in shapes), key=len)
    package = io.BytesIO()
    pyogrio.raw.write(
        package,
        shapely.to_wkb(shapes),
        [column.to_numpy() for column in table],
        table.columns,
        layer="places",
        driver="GPKG",
        geometry_type=shape_type,
        promote_to_multi=shape_type.startswith("Multi"),
        crs="EPSG:4326",
        # GDAL before 3.7 warns of any later version, and nothing here needs one.
        dataset_options={"VERSION": "1.2"},
    )
    write_whole(path, package.getvalue())


def write_geotiff(path: Path, briefing: Briefing) -> None:
    """Every cell of the region is a pixel, in exclusion areas too. The bands are named like the list's columns."""
    import tifffile
    from pyproj import Proj

    listed = briefing.listed
    targets = listed.targets
    grid = targets.grid
    bands: dict[str, Floats] = {"expected": summed(listed.surfaces), "usual": listed.usual}
    if targets.has_a_score:
        bands["score"] = targets.score(listed.surfaces)
        bands |= dict(zip(map(target_column, targets.names), listed.surfaces, strict=True))
    rows, columns = grid.mask.shape
    pixels = np.full((len(bands), rows, columns), np.nan, np.float32)
    pixels[:, grid.mask] = list(bands.values())
    mercator = Proj(proj="merc", ellps="WGS84", over=True)
    (west, east), (south, north) = mercator(grid.lon_edges[[0, -1]], grid.lat_edges[[0, -1]])
    side = (east - west + north - south) / (columns + rows)
    items = [f'<Item name="{name}">{_as_xml(value)}</Item>' for name, value in _about(listed).items()]
    items += [
        f'<Item name="DESCRIPTION" sample="{number}" role="description">{_as_xml(name)}</Item>'
        for number, name in enumerate(bands)
    ]
    tags: list[Any] = [
        (_PIXEL_SCALE, "d", 3, (side, side, 0), True),
        (_TIE_POINT, "d", 6, (0, 0, 0, west, north, 0), True),
        (_GEO_KEYS, "H", len(_KEYS), _KEYS, True),
        (_GDAL_METADATA, "s", 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>", True),
        (_GDAL_NO_DATA, "s", 0, "nan", True),
    ]
    picture = io.BytesIO()
    tifffile.imwrite(
        picture,
        pixels[:, ::-1],
        photometric="minisblack",
        planarconfig="separate",
        compression="zlib",
        metadata=None,
        software="nearcast",
        extratags=tags,
    )
    write_whole(path, picture.getvalue())


def _as_xml(text: str) -> str:
    """A TIFF tag holds only ASCII. GDAL unescapes each value once more after it has parsed the XML."""
    return escape(escape(printable(text))).encode("ascii", "xmlcharrefreplace").decode()
