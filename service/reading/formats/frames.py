"""Reads data frames of polars, pandas and GeoPandas.

The last two are never imported. Their frames are recognised by their attributes.
"""

from typing import Any

import numpy as np
import polars as pl

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.formats.table import Table, column_names, text_of
from nearcast.service.reading.formats.typed_tables import TypedTable, as_wkt


def _is_pandas(frame: Any) -> bool:
    return hasattr(frame, "columns") and hasattr(frame, "reset_index")


def frame_table(frame: Any) -> Table:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return TypedTable(frame.lazy().collect().lazy())
    if not _is_pandas(frame):
        raise NearcastError(
            f"Incidents come as a path, or as a frame of pandas, GeoPandas or polars, not as {type(frame).__name__}."
        )
    columns = _pandas_columns(frame)
    # The reader knows a layer's own points by this name, and applies its coordinate system to them alone.
    own_points = getattr(frame, "active_geometry_name", None)
    names = column_names(["geometry" if name == own_points else str(name) for name, _ in columns])
    table = TypedTable(pl.LazyFrame([_series(name, column) for name, (_, column) in zip(names, columns, strict=True)]))
    if own_points is not None and frame.crs is not None:
        table.crs = frame.crs.to_wkt()
    return table


def zones_of(frame: Any) -> set[str]:
    """The time zones that the frame's columns of times carry."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        zones = [getattr(dtype, "time_zone", None) for dtype in frame.collect_schema().dtypes()]
    else:
        zones = [getattr(column.dtype, "tz", None) for _, column in _pandas_columns(frame)] if _is_pandas(frame) else []
    return {str(zone) for zone in zones if zone is not None}


def _pandas_columns(frame: Any) -> list[tuple[Any, Any]]:
    """Returns the name and values of each column. An index counts as a column if it has a name or holds times."""
    columns = list(frame.items())
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level).to_series()
        if (name is not None or values.dtype.kind == "M") and name not in frame.columns:
            columns.append((name or "time", values))
    return columns


def _series(name: str, column: Any) -> pl.Series:
    """Converts a pandas column to polars.

    polars itself converts most of pandas' types only through pyarrow, which users may not have.
    """
    if column.dtype.name == "geometry":
        return pl.Series(name, as_wkt(np.asarray(column)), pl.String)
    if getattr(column.dtype, "tz", None) is not None:
        in_utc = column.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy("datetime64[us]")
        return pl.Series(name, in_utc).dt.replace_time_zone("UTC")
    # These kinds are numpy's integers, floats, booleans, datetimes (M) and durations (m).
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbMm":
        dtype = {"M": "datetime64[us]", "m": "timedelta64[us]"}.get(column.dtype.kind)
        return pl.Series(name, column.to_numpy(dtype))
    values = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series(name, [None if missing else text_of(value) for value, missing in values], pl.String)
