"""The command that writes a report."""

from pathlib import Path
from typing import Annotated

import typer

from nearcast.model.compiled.model_file import load_model
from nearcast.model.data.errors import NearcastError
from nearcast.service.commands.options import End, Events, ModelFile, NameField, Start, StreetField, Streets
from nearcast.service.commands.reading import reads_incidents
from nearcast.service.moments import moment
from nearcast.service.output import terminal
from nearcast.service.workflows.reader import IncidentReader, Reading
from nearcast.service.workflows.user_log import UserLog


@reads_incidents
def report(
    reading: Reading,
    model: ModelFile,
    events: Events,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write index.html and report.json.")],
    start: Start = None,
    end: End = None,
    compare: Annotated[list[Path] | None, typer.Option(metavar="MODEL", help="Score this one too. Repeat it.")] = None,
    top_n: Annotated[int, typer.Option(min=1, help="Cells flagged each hour.")] = 100,
    exclusions: Annotated[Path | None, typer.Option(metavar="POLYGONS", help="Never flag a cell in these.")] = None,
    areas: Annotated[Path | None, typer.Option(metavar="POLYGONS", help="Share the flags out among these.")] = None,
    name_field: NameField = None,
    streets: Streets = None,
    street_field: StreetField = None,
    population: Annotated[str | None, typer.Option(metavar="NAME", help="The areas' property for residents.")] = None,
    timezone: Annotated[str | None, typer.Option(help="Zone of the file's times, if not the model's.")] = None,
) -> None:
    from nearcast.model.data.areas import Areas
    from nearcast.model.evaluate.diagnostics.comparison import check_comparable
    from nearcast.model.evaluate.diagnostics.report import Diagnostics, all_sections
    from nearcast.model.evaluate.diagnostics.run import choose_period
    from nearcast.service.reading.shapes.boundary_file import read_areas, read_residents
    from nearcast.service.reading.shapes.streets_file import read_streets, streets_near
    from nearcast.service.report.page import write_report

    if areas is None and (population or name_field):
        raise NearcastError("--population and --name-field choose properties of a file. Name it with --areas.")
    if out.exists() and not out.is_dir():
        raise NearcastError(f"{out} is a file. Give --out a folder.")
    loaded = load_model(model)
    others = [load_model(path) for path in compare or ()]
    zone = timezone or loaded.calendar.timezone
    polygons = None
    residents = None
    if areas is not None:
        named = read_areas(areas, name_field)
        polygons = dict(zip(named.names, named.shapes, strict=True))
        residents = read_residents(areas, name_field, population)
        if residents is None:
            terminal.err.print(f"Leaving residents out. If {areas} counts them, name the property with --population.")
    barred = read_areas(exclusions, named=False) if exclusions else Areas()
    incidents = IncidentReader.of(reading, UserLog()).read_for(loaded, events, zone).incidents
    lines = streets_near(read_streets(streets, street_field), loaded.grid, streets) if streets else None
    period = choose_period(loaded, incidents, moment(start, zone), moment(end, zone))
    for other in others:
        check_comparable(loaded, other, period.start)
    if period.start < loaded.end:
        terminal.err.print("The model was fitted on some of this period, so its scores will flatter it.")
    with terminal.showing_progress() as progress:
        found = Diagnostics(loaded, period, top_n, barred, progress, lines)
        sections = all_sections(found, others, polygons, residents)
        progress("Drawing")
        write_report(out, sections)
    terminal.out.print(f"Wrote {out / 'index.html'} and {out / 'report.json'}.")
