"""Commands that remove what is stored, or mend it."""

import sys
from typing import Annotated

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import normal_type
from nearcast.service.commands.options import AnyTarget, Broker, Config, Prefix, Region, connect
from nearcast.service.output import terminal
from nearcast.service.settings import load_settings

Yes = Annotated[bool, typer.Option("--yes", help="Do not ask first.")]

_LIVE_TARGETS_SHOWN = 20


def _confirm(question: str, yes: bool) -> None:
    """Ask before a step that cannot be undone, unless --yes was given. Without a terminal, --yes is required."""
    if yes:
        return
    if not sys.stdin.isatty():
        raise NearcastError(f"{question} It cannot be undone, so give --yes.")
    typer.confirm(f"{question} It cannot be undone.", abort=True, err=True)


def retire(
    region: Region,
    target: AnyTarget = None,
    yes: Yes = False,
    broker: Broker = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    from nearcast.streams.jobs import retirement
    from nearcast.streams.store.model_store import ModelStore
    from nearcast.streams.store.region_log import read_log

    target = target and normal_type(target)
    name = f"{region}/{target}" if target else region
    with connect(load_settings(config, broker=broker, prefix=prefix)) as cluster:
        store = ModelStore(cluster)
        listed = store.releases(region, target)
        # The release index lacks a region that has incidents but no model, and one whose retirement was cut short.
        logged = (record for _, record in read_log(cluster, cluster.partition_of(region), region))
        if not listed and not any(target in (None, getattr(record, "target", None)) for record in logged):
            shown = store.live()[:_LIVE_TARGETS_SHOWN]
            live = ", ".join(f"{release.region}/{release.target}" for release in shown) or "nothing"
            raise NearcastError(f"There is no {name} to retire. In service: {live}.")
        _confirm(f"Retire {name} and discard its {len(listed)} model(s)?", yes)
        retirement.retire(cluster, region, target)
    terminal.out.print(f"Retired {name}.")


def erase(
    incident_id: Annotated[str, typer.Argument(metavar="ID", help="The incident's id, as the feed gave it.")],
    region: Region,
    wait: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for a worker.")] = 180,
    yes: Yes = False,
    broker: Broker = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    from nearcast.streams.jobs.erasure import Erasure

    settings = load_settings(config, broker=broker, prefix=prefix)
    _confirm(f"Erase the incident {incident_id!r} of {region}?", yes)
    with connect(settings) as cluster:
        erased = Erasure(cluster, region, incident_id).run(wait)
    terminal.out.print(
        f"Erased it from {erased.log_records} log record(s), {erased.models} model(s), {erased.rejected_records} "
        "rejected record(s) and every checkpoint."
    )
    waiting = f" and {erased.awaiting_compaction} discarded model(s)" if erased.awaiting_compaction else ""
    terminal.out.print(
        f"The earlier checkpoints{waiting} stay in Kafka until it compacts them, which max.compaction.lag.ms bounds. "
        f"nearcast does not alter its input: the message stays in {', '.join(settings.connection.input_topics)} "
        "until it expires or its owner deletes it."
    )


def recover(broker: Broker = None, prefix: Prefix = None, config: Config = None) -> None:
    from nearcast.streams.jobs import recovery

    settings = load_settings(config, broker=broker, prefix=prefix)
    with connect(settings) as cluster:
        recovered = recovery.recover(cluster, settings.policy)
    for each in recovered:
        regions = ", ".join(each.regions) or "no region"
        terminal.out.print(
            f"Partition {each.partition}: the log {each.fault}. Kept the state of {regions}, "
            f"and put {each.copied:,} report(s) back into the log."
        )
    if recovered:
        terminal.out.print(
            "Start the workers. They read the input again, and repeats change nothing. Send again any incidents since "
            "the last checkpoint that the input no longer holds."
        )
    else:
        terminal.out.print("Every checkpoint follows from the log, so there is nothing to recover.")
