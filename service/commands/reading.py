"""The flags that steer the reader, which every command with an incident file shares."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from nearcast.service.output import terminal
from nearcast.service.reading.choices import Choices, DateOrder

if TYPE_CHECKING:
    from nearcast.model.data.grid import Grid
    from nearcast.service.reading.incident_file import IncidentFile


def _flag(kind: Any, metavar: str | None, text: str, *names: str) -> Any:
    return Annotated[kind, typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Reading the file")]


_FLAGS = {
    "time_column": _flag(list[str] | None, "NAME", "Repeat it for a date and a clock, or year, month, day and hour."),
    "end_column": _flag(list[str] | None, "NAME", "The end of a window, likewise, or none."),
    "date_order": _flag(DateOrder | None, None, "Of day, month and year, where the file cannot tell."),
    "time_format": _flag(str | None, "FORMAT", "An unusual form, such as '%d%b%Y:%H:%M'."),
    "lon_column": _flag(str | None, "NAME", "Longitude, or the easting."),
    "lat_column": _flag(str | None, "NAME", "Latitude, or the northing."),
    "point_column": _flag(str | None, "NAME", "Both in one, as WKT or (lat, lon)."),
    "crs": _flag(str | None, "CODE", "Of projected coordinates, such as EPSG:3435.", "--crs"),
    "swap_axes": _flag(bool, None, "The two coordinates are under each other's names.", "--swap-axes"),
    "type_column": _flag(str | None, "NAME", "Or none."),
    "type_map": _flag(Path | None, "CSV", "Columns type and group. * matches anything."),
    "id_column": _flag(str | None, "NAME", "Or none, to make ids from the content."),
    "encoding": _flag(str | None, "NAME", "Such as cp1250."),
    "sheet": _flag(str | None, "NAME", "Of a workbook."),
}


@dataclass(frozen=True)
class Reader:
    choices: Choices
    type_map: Path | None

    def groups(self, timezone: str) -> list[list[str]]:
        from nearcast.service.reading.type_map import read_type_map

        return read_type_map(self.type_map, timezone) if self.type_map else []

    def read(
        self, path: Path, timezone: str, region: "Grid | None" = None, excluded: Sequence[str] = ()
    ) -> "IncidentFile":
        """Prints what was chosen and what was dropped. `excluded` types stay out of every group."""
        from nearcast.model.data.screen import Screen, grouped_name
        from nearcast.service.reading.incident_file import read_incidents
        from nearcast.service.reading.values.where import Landmark

        groups = self.groups(timezone)
        near = None
        if region is not None:
            lon, lat = region.centres(np.array([len(region) // 2]))
            near = Landmark(float(lon[0]), float(lat[0]), "the region")
        with terminal.showing_progress() as progress:
            file = read_incidents(path, timezone, self.choices, near, progress)
        if unused := [
            p for p, group in groups if all(grouped_name(t, ((p, group),)) != group for t in file.incidents.types)
        ]:
            file.account.notes.append(f"Nothing matches these lines of the type map: {', '.join(unused[:10])}.")
        regroup = Screen(excluded_types=list(excluded), groups=groups).grouped
        file = replace(file, incidents=regroup(file.incidents), withdrawals=regroup(file.withdrawals))
        terminal.err.print("\n".join(file.summary()))
        return file


def reads_incidents(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the flags, in place of its parameter `reader`."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        flags = {name: given.pop(name) for name in _FLAGS}
        flags |= {name: tuple(flags[name] or ()) for name in ("time_column", "end_column")}
        type_map = flags.pop("type_map")
        command(**given, reader=Reader(Choices(**flags), type_map))

    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reader"]
    added = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=False if name == "swap_axes" else None, annotation=kind
        )
        for name, kind in _FLAGS.items()
    ]
    run.__dict__["__signature__"] = inspect.Signature([*own, *added])
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return run
