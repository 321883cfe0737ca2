"""Reads shapefiles and GeoPackages through GDAL."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import shapely

from nearcast.model.data.arrays import Rows
from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.formats.text import ZIP_MAGIC, members_of, opening

_SHAPEFILE_MAGIC = b"\x00\x00\x27\x0a"
_GEOPACKAGE_MAGIC = b"SQLite format 3\x00"


def split_layer(path: Path) -> tuple[Path, str | None]:
    """Splits FILE#LAYER into the file and the layer's name. A path that exists as written is left whole."""
    name, mark, layer = path.name.rpartition("#")
    return (path.with_name(name), layer) if mark and name and not path.exists() else (path, None)


def magic_of(path: Path) -> bytes:
    """Returns the first bytes of a file, which show its format."""
    with opening(path), path.open("rb") as file:
        if not file.seekable():
            raise NearcastError(f"{path} is a pipe, and nearcast reads a file more than once. Save it as a file.")
        return file.read(16)


def _shapefiles_in(path: Path) -> list[str]:
    """Returns the names of the shapefiles in a zip, and none for any other file."""
    if not magic_of(path).startswith(ZIP_MAGIC):
        return []
    with opening(path), zipfile.ZipFile(path) as archive:
        return [name for name in members_of(archive) if name.lower().endswith(".shp")]


def is_gis(path: Path) -> bool:
    return magic_of(path).startswith((_SHAPEFILE_MAGIC, _GEOPACKAGE_MAGIC)) or bool(_shapefiles_in(path))


def read_layer(path: Path, layer: str | None, kind: str) -> tuple[Rows, dict[str, list[Any]], str | None]:
    """Returns the shapes, fields and coordinate system of a layer.

    If `layer` is None, it is the only layer with this `kind` of shape, such as "Point", or else the only layer.
    """
    import pyogrio

    sources = [f"/vsizip/{{{path.resolve()}}}/{name}" for name in _shapefiles_in(path)] or [str(path.resolve())]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about rings that are mended later
            layers = {
                name: (source, shape) for source in sources for name, shape in pyogrio.list_layers(source) if shape
            }
            fitting = [name for name, (_, shape) in layers.items() if kind in shape] or list(layers)
            if layer is None and len(fitting) == 1:
                layer = fitting[0]
            if layer not in layers:
                raise NearcastError(
                    f"Choose a layer of {path}, as in {path.name}#NAME. It has: {', '.join(layers) or 'none'}."
                )
            source, _ = layers[layer]
            about, _, shapes, columns = pyogrio.raw.read(source, layer=layer, datetime_as_string=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
        raise NearcastError(
            f"Cannot read {path}: {str(error).partition('. ')[0]}. A shapefile needs its .shx, .dbf and .prj beside it."
        ) from None
    fields = {name: column.tolist() for name, column in zip(about["fields"].tolist(), columns, strict=True)}
    return shapely.from_wkb(shapes, on_invalid="fix"), fields, about["crs"]
