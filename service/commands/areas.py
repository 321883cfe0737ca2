"""The command that gives a region its beats and exclusion areas."""

from pathlib import Path
from typing import Annotated

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.service.commands.options import Broker, Config, NameField, Prefix, Region, connect
from nearcast.service.output import terminal
from nearcast.service.settings import load_settings
from nearcast.streams.state.records import Role


def publish_areas(
    region: Region,
    beats: Annotated[Path | None, typer.Option(metavar="POLYGONS", help="List the top cells of each of these.")] = None,
    exclusions: Annotated[Path | None, typer.Option(metavar="POLYGONS", help="Never flag a cell in these.")] = None,
    name_field: NameField = None,
    clear: Annotated[list[Role] | None, typer.Option(help="Remove the areas in this role.")] = None,
    broker: Broker = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    """Set a region's beats or exclusion areas. They hold from the next forecast, through every change of model."""
    from nearcast.model.data.areas import Areas
    from nearcast.service.reading.boundary_file import read_areas
    from nearcast.streams.jobs.overlays import publish_overlays
    from nearcast.streams.store.model_store import ModelStore

    given = dict.fromkeys(clear or (), Areas())
    for role, path, field in ((Role.BEATS, beats, name_field), (Role.EXCLUSIONS, exclusions, None)):
        if path is not None and role in given:
            raise NearcastError(f"--{role} and --clear {role} contradict each other. Give one.")
        if path is not None:
            given[role] = read_areas(path, field, named=role is Role.BEATS)
    if not given:
        raise NearcastError("There is nothing to publish. Give --beats, --exclusions or --clear.")
    with connect(load_settings(config, broker=broker, prefix=prefix)) as cluster:
        store = ModelStore(cluster)
        grids = [store.fetch(release).grid for release in store.live(region)[:1]]
        for role, areas in given.items():
            if len(areas) and not all(areas.touched(grid).any() for grid in grids):
                raise NearcastError(
                    f"None of the {role} lies in {region}. Check the region, and that longitude comes before latitude."
                )
        publish_overlays(cluster, region, given)
    if not grids:
        terminal.err.print(f"{region} has no model yet, so the areas could not be checked against it.")
    for role, areas in given.items():
        terminal.out.print(f"{region} now has these {role}: {len(areas):,} area(s).")
