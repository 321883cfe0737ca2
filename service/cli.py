"""The `nearcast` command."""

import io
import logging
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.service.commands import (
    areas,
    cluster,
    everyday,
    ingest,
    lattice,
    offline,
    online,
    report,
    simulate,
    trial,
    upkeep,
)
from nearcast.service.numeric_flags import check_numeric_flags
from nearcast.service.output.logs import configure_logging, logs_are_json
from nearcast.service.output.terminal import err

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nearcast {version('nearcast')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Forecast incident hotspots by the hour. It forecasts places, never people."""


_PANELS: dict[str, list[Callable[..., None]]] = {
    "From an export to a list of places": [everyday.forecast, everyday.watch],
    "Try it": [trial.demo, trial.broker],
    "With files": [ingest.ingest, offline.fit, offline.inspect, offline.backtest, report.report, simulate.simulate],
    "With Kafka": [
        online.serve,
        online.publish_model,
        areas.publish_areas,
        online.replay,
        online.refit,
        online.models,
        online.rollback,
    ],
    "Look after it": [cluster.doctor, cluster.topics, upkeep.retire, upkeep.erase, upkeep.recover],
}
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)
app.add_typer(lattice.app, name="lattice", rich_help_panel="With files")
check_numeric_flags(app)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a type's name may not fit the terminal's encoding
    configure_logging()
    try:
        app(prog_name="nearcast")
    except (NearcastError, OSError) as error:
        if logs_are_json():
            logging.getLogger("nearcast").error("%s", error)
        else:
            err.print(f"Error: {error}")
        sys.exit(1)
    except ModuleNotFoundError as error:
        err.print(f"Error: this needs {error.name}, which is not installed. In a checkout, run `make install`.")
        sys.exit(1)
