"""Options that several commands share, and their parsing."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nearcast.service.output.logs import configure_logging
from nearcast.streams.limits import REGION_PATTERN

if TYPE_CHECKING:
    from nearcast.service.settings import Settings
    from nearcast.streams.broker.cluster import Cluster


def region_name(name: str | None) -> str | None:
    """Check the value of --region, and return it without surrounding spaces."""
    if name is not None and not re.fullmatch(REGION_PATTERN, name.strip()):
        raise typer.BadParameter("give 1 to 64 characters without a slash")
    return name and name.strip()


Events = Annotated[
    list[Path],
    typer.Argument(metavar="EVENTS", help="Incidents as CSV, JSON, GeoJSON, Parquet or xlsx: files, or a folder."),
]
ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A file written by `nearcast fit`.")]
Timezone = Annotated[str, typer.Option(help="IANA zone of the local times, such as America/Chicago.")]
Start = Annotated[str | None, typer.Option(metavar="DATE", help="Local date or time to begin at.")]
End = Annotated[str | None, typer.Option(metavar="DATE", help="Local date or time to stop before.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Broker = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Kafka's address.")]
Prefix = Annotated[str | None, typer.Option(help="The first part of every topic's name.")]
Config = Annotated[Path | None, typer.Option(help="TOML file of settings.")]
Region = Annotated[str, typer.Option(callback=region_name, help="The region's name, as incidents give it.")]
AnyRegion = Annotated[str | None, typer.Option(callback=region_name, help="Only this region.")]
WatchRegion = Annotated[
    str | None, typer.Option(callback=region_name, help="The region's name. A folder with one watch needs none.")
]
WatchData = Annotated[Path | None, typer.Option(metavar="FOLDER", help="The folder in which a watch keeps its data.")]
AnyTarget = Annotated[str | None, typer.Option(help="Only this target type.")]
NameField = Annotated[str | None, typer.Option(metavar="NAME", help="The property that names each polygon.")]
Beats = Annotated[Path | None, typer.Option(metavar="POLYGONS", help="Beats or districts, to list the places by.")]
PerBeat = Annotated[int | None, typer.Option(min=1, metavar="N", help="List this many places in each of the beats.")]
Exclusions = Annotated[
    Path | None, typer.Option(metavar="POLYGONS", help="Never list a place that reaches into these.")
]
Horizon = Annotated[str, typer.Option(metavar="DURATION", help="The length of each forecast, such as 8h.")]
Streets = Annotated[Path | None, typer.Option(metavar="LINES", help="Named street lines, by which places are named.")]
StreetField = Annotated[str | None, typer.Option(metavar="NAME", help="The property that names each street.")]


def connect(settings: "Settings") -> "Cluster":
    """Set up logging and connect to Kafka, creating any of nearcast's topics that are missing."""
    from nearcast.streams.broker.topics.creation import open_cluster

    configure_logging(settings.log_format)
    return open_cluster(settings.connection)
