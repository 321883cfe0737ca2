"""Writes a briefing as a table for the terminal, as CSV, as GeoJSON or as a page."""

import json
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import polars as pl
from rich import box
from rich.table import Column, Table

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.files import write_whole
from nearcast.model.data.times import HOUR, rfc3339
from nearcast.service.briefing.briefing import CAUTION, Briefing, percent
from nearcast.service.output.escapes import printable
from nearcast.service.output.tables import write_table


def _rows_for_people(table: pl.DataFrame) -> list[dict[str, Any]]:
    """A place without a name is given by its latitude and longitude."""
    return [
        {
            "rank": row["rank"],
            "place": row["place"] or f"{row['lat']:.5f}, {row['lon']:.5f}",
            "beat": row.get("beat") or "",
            "chance": percent(row["probability"]),
            "recent": f"{row['recent_share']:.0%}",
        }
        for row in table.iter_rows(named=True)
    ]


def terminal_table(briefing: Briefing) -> Table:
    names = ["rank", "place", *["beat"] * bool(len(briefing.beats)), "chance", "recent"]
    if briefing.listed.rules.per_beat is not None:
        names.insert(0, names.pop(2))
    columns = (Column(name.capitalize(), justify="left" if name in ("place", "beat") else "right") for name in names)
    table = Table(*columns, box=box.SIMPLE, pad_edge=False)
    for row in _rows_for_people(briefing.listed.table):
        table.add_row(*(printable(str(row[name])) for name in names))
    return table


def _write_csv(path: Path, briefing: Briefing) -> None:
    write_table(path, briefing.listed.table)


def _write_geojson(path: Path, briefing: Briefing) -> None:
    listed = briefing.listed
    # GIS tools drop a collection's own fields, so each feature says what it is a forecast of.
    about = {
        "target": listed.model.target,
        "start": rfc3339(listed.start),
        "end": rfc3339(listed.start + listed.hours * HOUR),
    }
    features = []
    boxes = listed.model.grid.boxes(listed.table["cell"].to_numpy()).tolist()
    for row, (west, south, east, north) in zip(listed.table.iter_rows(named=True), boxes, strict=True):
        east += 360 * (east < west)
        ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "geometry": geometry, "properties": row | about})
    totals = {"model": listed.model.id, "hours": listed.hours, "expected_total": listed.expected_total}
    write_whole(path, json.dumps({"type": "FeatureCollection", **about, **totals, "features": features}).encode())


def _sheets(briefing: Briefing) -> list[dict[str, Any]]:
    """Each sheet has a map and its rows. There is one for the region, or one for each beat with its own list."""
    from nearcast.service.briefing.drawing import Cartographer

    table = briefing.listed.table
    cartographer = Cartographer(briefing.listed.model.grid, briefing.listed.streets, briefing.beats)
    if briefing.listed.rules.per_beat is not None:
        return [
            {"beat": beat, "rows": _rows_for_people(own), "map": cartographer.draw(own, beat)}
            for (beat,), own in table.group_by("beat", maintain_order=True)
        ]
    rows = _rows_for_people(table)
    best_rank_in = {row["beat"]: row["rank"] for row in reversed(rows)}
    rows.sort(key=lambda row: best_rank_in[row["beat"]])
    return [{"beat": None, "rows": rows, "map": cartographer.draw(table)}]


def _write_page(path: Path, briefing: Briefing) -> None:
    from jinja2 import Environment, StrictUndefined

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(files(__package__).joinpath("briefing.html").read_text("utf-8"))
    page = template.render(briefing=briefing, sheets=_sheets(briefing), caution=CAUTION)
    write_whole(path, page.encode())


_WRITERS = {".csv": _write_csv, ".geojson": _write_geojson, ".html": _write_page}


def writer_for(path: Path) -> Callable[[Path, Briefing], None]:
    if (writer := _WRITERS.get(path.suffix.lower())) is None:
        raise NearcastError(f"The name {path.name} does not say which form to write. End it in {', '.join(_WRITERS)}.")
    return writer
