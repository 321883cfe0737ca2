"""The command that gives a region lists of its own, which workers then publish each hour."""

from typing import Annotated

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.model.products.units.kinds import Unit
from nearcast.service.commands.options import (
    Broker,
    Config,
    Length,
    ListUnit,
    PerBeat,
    Prefix,
    Radius,
    Region,
    Resolution,
    Sites,
    TargetTypes,
    Weights,
    connect,
    target_names,
)
from nearcast.service.durations import horizon_hours
from nearcast.service.output import terminal
from nearcast.service.output.wording import as_a_command
from nearcast.service.settings import load_settings


def publish_list(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The list's name, such as patrol.")],
    region: Region,
    target: TargetTypes = None,
    hours: Annotated[
        list[str] | None, typer.Option(metavar="N", help="Its horizon. The default is 1. Repeat it for several.")
    ] = None,
    top: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many places. The default is 20.")] = None,
    per_beat: PerBeat = None,
    unit: ListUnit = Unit.CELL,
    radius: Radius = None,
    sites: Sites = None,
    length: Length = None,
    resolution: Resolution = None,
    weights: Weights = None,
    remove: Annotated[bool, typer.Option("--remove", help="Stop publishing the list of this name.")] = False,
    broker: Broker = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    from nearcast.model.data.areas import Areas
    from nearcast.model.products.choices import warnings_of
    from nearcast.service.workflows.arguments import check_weights, weights_of
    from nearcast.service.workflows.geography import unit_choice
    from nearcast.service.workflows.list_settings import list_settings
    from nearcast.service.workflows.user_log import UserLog
    from nearcast.streams.jobs.lists import lists_of, publish_lists
    from nearcast.streams.state.products.lists import prepare_list
    from nearcast.streams.state.records import Overlay, Role
    from nearcast.streams.store.model_store import ModelStore

    if remove and (unit is not Unit.CELL or any([target, hours, top, per_beat, radius, sites, length, weights])):
        raise NearcastError("--remove takes only the list's name and --region. Leave out the other flags.")
    places = unit_choice(unit, radius, sites, length, resolution)
    weight_of = weights_of(weights)
    horizons = list(map(horizon_hours, hours or ["1"]))
    with connect(load_settings(config, broker=broker, prefix=prefix)) as cluster, as_a_command():
        lists = lists_of(cluster, region)
        if remove:
            if lists.pop(name, None) is None:
                raise NearcastError(f"{region} has no list {name!r}. It has: {', '.join(lists) or 'none'}.")
            publish_lists(cluster, region, list(lists.values()))
            terminal.out.print(f"{region} no longer has the list {name}.")
            return
        store = ModelStore(cluster)
        live = {release.target: release for release in store.live(region)}
        targets = target_names(target, weight_of) or list(live)[: len(live) == 1]
        if not targets or not live.keys() >= set(targets):
            raise NearcastError(
                f"Give --target, for each of the list's targets, a type that has a model in {region}. Those are: "
                f"{', '.join(live) or 'none, so run `nearcast publish-model` first'}."
            )
        models = [store.fetch(live[each]) for each in targets]
        user_log = UserLog()
        check_weights(weight_of, targets, {*live, *(each for model in models for each in model.types)}, user_log)
        settings = list_settings(name, targets, weight_of, horizons, top, per_beat, places)
        areas = dict.fromkeys(Role, Areas())
        areas |= {one.role: one.areas for one in store.release_index.setups(region) if isinstance(one, Overlay)}
        needs = {Role.BEATS: per_beat is not None or unit is Unit.BEAT, Role.STREETS: unit is Unit.STREET}
        for role in (role for role, is_needed in needs.items() if is_needed and not len(areas[role])):
            raise NearcastError(f"This list needs {region}'s {role}. Run `nearcast publish-areas --{role} FILE` first.")
        rules = prepare_list(settings, models, areas).rules
        for warning in warnings_of(rules):
            user_log.say(f"Warning: {warning}")
        publish_lists(cluster, region, list((lists | {name: settings}).values()))
    lengths = " and ".join(f"{each} h" for each in settings.hours)
    terminal.out.print(f"{region} now has the list {name}: {rules.described()}, for the next {lengths}.")
