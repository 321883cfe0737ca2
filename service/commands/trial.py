"""Commands for trying nearcast with nothing but Python."""

import os
import signal
from pathlib import Path
from typing import Annotated

import typer

from nearcast.service.embedded_broker import broker_command
from nearcast.service.output import terminal


def demo(
    hours: Annotated[int, typer.Option(min=1, max=50_000, help="Stop after this many simulated hours.")] = 8760,
    speed: Annotated[float, typer.Option(min=0.001, help="Simulated hours for each second.")] = 0.5,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the city.")] = 1,
    open_page: Annotated[bool, typer.Option("--open/--no-open", help="Open the page in a browser.")] = True,
) -> None:
    from nearcast.service.demo.demo import run_demo

    stops = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

    def interrupt(*_: object) -> None:
        for number in stops:  # a second Ctrl-C must not cut the clean-up short
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in stops:
        signal.signal(number, interrupt)
    try:
        run_demo(hours, speed, seed, open_page)
    except KeyboardInterrupt:
        terminal.out.print("Stopped.")


def broker(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 9092,
    data: Annotated[Path, typer.Option(metavar="FOLDER", help="Where topics are kept.")] = Path("nearcast-data/broker"),
) -> None:
    command = broker_command(port, data)
    os.execv(command[0], command)
