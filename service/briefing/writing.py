"""Writes a briefing as a table for the terminal, as CSV or as a page, and chooses the form of each file."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Column, Table

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.files import write_whole
from nearcast.model.data.places import name_or_point
from nearcast.model.products.place_table import target_column
from nearcast.model.products.units.kinds import Unit
from nearcast.service.briefing.briefing import CAUTION, Briefing, figures, percent, times_usual
from nearcast.service.briefing.gis import write_geojson, write_geopackage, write_geotiff
from nearcast.service.briefing.templates import rendered
from nearcast.service.output.escapes import printable
from nearcast.service.output.tables import write_table

_TEXT_COLUMNS = ("Place", "Beat", "Of which", "Crew", "Where")
# From this chance on, the expected number says more than the chance does.
_LIKELY = 0.5


def table_for_people(briefing: Briefing) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows of the list, as text. A place without a name is given by its latitude and longitude."""
    listed = briefing.listed
    table = listed.table
    targets = listed.targets
    columns: list[tuple[str, Iterable[str]]] = [
        ("Rank", map(str, table["rank"])),
        ("Place", map(name_or_point, table["place"], table["lon"], table["lat"])),
    ]
    if "beat" in table.columns and listed.rules.units.kind is not Unit.BEAT:
        columns.insert(2 if listed.rules.per_beat is None else 0, ("Beat", table["beat"].fill_null("")))
    if "length_m" in table.columns:
        columns.append(("Length", map("{:,.0f} m".format, table["length_m"])))
    if targets.weights is not None:
        columns.append(("Score", map(figures, table["score"])))
    if not listed.rules.lists_cells or targets.has_a_score or table["probability"].to_numpy().max() >= _LIKELY:
        columns.append(("Expected", map(figures, table["expected"])))
    if len(targets.models) > 1:
        by_target = ([f"{figures(value)} {name}" for value in table[target_column(name)]] for name in targets.names)
        columns.append(("Of which", map("\n".join, zip(*by_target, strict=True))))
    columns.append(("Chance", map(percent, table["probability"])))
    columns.append(("× usual", map(times_usual, table["expected"], table["usual"])))
    if "covered_share" in table.columns and listed.choices.places.are_posts:
        columns.append(("In reach", map("{:.1%}".format, table["covered_share"])))
    return [heading for heading, _ in columns], list(map(list, zip(*(texts for _, texts in columns), strict=True)))


def key_to(headings: list[str]) -> str:
    """What the columns of a table for people mean."""
    meanings = {
        "Score": "Score is the sum of each target's expected incidents times its weight.",
        "Chance": "Chance is that of at least one incident.",
        "× usual": "2.0× usual is twice what the place expects in these hours of an ordinary recent week.",
        "In reach": "In reach is the share of all expected incidents that the list reaches down to that rank.",
    }
    return " ".join(meaning for heading, meaning in meanings.items() if heading in headings)


def terminal_table(headings: list[str], rows: list[list[str]]) -> Table:
    """A narrow terminal gets its names on several lines, and never cut short."""
    columns = (Column(name, justify="left" if name in _TEXT_COLUMNS else "right", overflow="fold") for name in headings)
    table = Table(*columns, box=box.SIMPLE, pad_edge=False, collapse_padding="Of which" in headings)
    for row in rows:
        table.add_row(*("\n".join(map(printable, text.split("\n"))) for text in row))
    return table


def _write_csv(path: Path, briefing: Briefing) -> None:
    write_table(path, briefing.listed.table)


def _sheets(briefing: Briefing, rows: list[dict[str, str]]) -> list[dict[str, Any]]:
    """Each sheet has a map and its rows. There is one for the region, or one for each beat with its own list."""
    from nearcast.service.briefing.drawing import Cartographer

    listed = briefing.listed
    table = listed.table.with_row_index("row")
    cartographer = Cartographer(listed.targets.grid, listed.choices.streets, briefing.beats)
    if listed.rules.per_beat is not None:
        return [
            {"beat": beat, "rows": [rows[row] for row in own["row"]], "map": cartographer.draw(own, beat)}
            for (beat,), own in table.group_by("beat", maintain_order=True)
        ]
    # The share in reach grows from rank to rank, so a list that has it stays in that order.
    is_grouped = "Beat" in rows[0] and "In reach" not in rows[0]
    if is_grouped:
        first_row_in = {row["Beat"]: position for position, row in reversed(list(enumerate(rows)))}
        rows = sorted(rows, key=lambda row: first_row_in[row["Beat"]])
    return [{"beat": None, "rows": rows, "map": cartographer.draw(table)}]


def _write_page(path: Path, briefing: Briefing) -> None:
    headings, rows = table_for_people(briefing)
    sheets = _sheets(briefing, [dict(zip(headings, row, strict=True)) for row in rows])
    page = rendered(
        "briefing.html", briefing=briefing, sheets=sheets, headings=headings, key=key_to(headings), caution=CAUTION
    )
    write_whole(path, page.encode())


_WRITERS = {
    ".csv": _write_csv,
    ".geojson": write_geojson,
    ".gpkg": write_geopackage,
    ".html": _write_page,
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
}


def writer_for(path: Path) -> Callable[[Path, Briefing], None]:
    if (writer := _WRITERS.get(path.suffix.lower())) is None:
        raise NearcastError(f"The name {path.name} does not say which form to write. End it in {', '.join(_WRITERS)}.")
    return writer
