"""Commands for fitting nearcast into a cluster that someone else runs."""

from typing import Annotated

import typer

from nearcast.service.commands.options import Broker, Config, Json, Prefix
from nearcast.service.output import terminal
from nearcast.service.output.logs import configure_logging
from nearcast.service.settings import load_settings
from nearcast.streams.broker.topics.plan import UserRole


def doctor(
    role: Annotated[UserRole, typer.Option(help="Check the rights that this role needs.")] = UserRole.WORKER,
    sample: Annotated[int, typer.Option(min=1, max=10_000, help="Messages to read from each input topic.")] = 200,
    json: Json = False,
    broker: Broker = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    from nearcast.service.doctor.examination import examine
    from nearcast.service.doctor.showing import as_json, as_lines

    settings = load_settings(config, broker=broker, prefix=prefix)
    configure_logging(settings.log_format)
    examination = examine(settings, role, sample)
    if json:
        terminal.print_json(as_json(examination))
    else:
        terminal.out.print("\n".join(as_lines(examination)))
    raise typer.Exit(1 if examination.problems else 0)


def topics(
    user: Annotated[str | None, typer.Option(metavar="NAME", help="One user for all roles.")] = None,
    json: Json = False,
    broker: Broker = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    from nearcast.service.output.topic_request import as_json, as_script

    connection = load_settings(config, broker=broker, prefix=prefix).connection
    names = {role: user or f"{connection.prefix}-{role}" for role in UserRole}
    users = {role: name if ":" in name else f"User:{name}" for role, name in names.items()}
    if json:
        terminal.print_json(as_json(connection, users))
    else:
        terminal.out.print("\n".join(as_script(connection, users)))
