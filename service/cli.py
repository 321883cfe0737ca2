"""The `nearcast` command."""

import gc
import io
import logging
import sys
from collections.abc import Callable, Collection
from importlib import import_module
from typing import Annotated

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.progress import tell_of_compiling
from nearcast.service.commands.catalogue import COMMANDS, PANELS
from nearcast.service.help_types import use_plain_types_in_help
from nearcast.service.numeric_flags import check_numeric_flags
from nearcast.service.output.logs import configure_logging, logs_are_json
from nearcast.service.output.terminal import err
from nearcast.service.output.wording import as_flags

# Python looks for cycles after 700 new objects by default, which costs a fifth of the time that imports take.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"nearcast {version('nearcast')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Forecast incident hotspots by the hour. It forecasts places, never people."""


def app_with(loaded: Collection[str] = COMMANDS) -> typer.Typer:
    """The app. Only the `loaded` commands are imported and can run. The others are there for the overview."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for panel, commands in PANELS.items():
        for name, (module, summary) in commands.items():
            found: Callable[[], None] = _listed_only
            if name in loaded:
                names = vars(import_module(f"nearcast.service.commands.{module}"))
                found = names.get("app") or names[name.replace("-", "_")]
            if isinstance(found, typer.Typer):
                app.add_typer(found, name=name, help=summary, rich_help_panel=panel)
            else:
                app.command(name, help=summary, rich_help_panel=panel)(found)
    check_numeric_flags(app)
    use_plain_types_in_help(app)
    return app


def _listed_only() -> None:
    raise NearcastError("Give the command's name first, and its flags after it.")


def _say(message: str, level: int = logging.INFO) -> None:
    if logs_are_json():
        logging.getLogger("nearcast").log(level, "%s", message)
    else:
        err.print(f"Error: {message}" if level == logging.ERROR else message)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a type's name may not fit the terminal's encoding
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    configure_logging()
    words = [word for word in sys.argv[1:] if not word.startswith("-")]
    try:
        with tell_of_compiling(_say):
            app_with(words[:1])(prog_name="nearcast")
    except (NearcastError, OSError) as error:
        _say(as_flags(error), logging.ERROR)
        sys.exit(1)
    except ModuleNotFoundError as error:
        _say(f"this needs {error.name}, which is not installed. In a checkout, run `make install`.", logging.ERROR)
        sys.exit(1)
    finally:
        gc.freeze()  # or Python would search all objects for cycles once more, as it exits
