"""Turns what a user asks of a list into the settings under which workers publish it."""

import re
from collections.abc import Collection, Mapping

import shapely

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.model.products.choices import UnitChoice
from nearcast.model.products.targets import check_targets
from nearcast.streams.limits import LIST_NAME_PATTERN, MAX_HORIZONS_OF_A_LIST, MAX_PLACES_OF_A_LIST
from nearcast.streams.state.list_settings import ListSettings

DEFAULT_PLACES = 20


def list_settings(
    name: str,
    targets: list[str],
    weights: Mapping[str, float] | None,
    hours: Collection[int],
    top: int | None,
    per_beat: int | None,
    places: UnitChoice,
) -> ListSettings:
    """It refuses what is past the stream's limits."""
    if not re.fullmatch(LIST_NAME_PATTERN, name):
        raise NearcastError(
            f"{name[:100]!r} cannot name a list. Give up to 64 letters, digits, hyphens or underscores."
        )
    check_targets(targets, weights)
    if len(set(hours)) > MAX_HORIZONS_OF_A_LIST:
        raise NearcastError(f"A list has at most {MAX_HORIZONS_OF_A_LIST} horizons. Give fewer.")
    top = top if top and per_beat is None else DEFAULT_PLACES
    if (count := per_beat or top) > MAX_PLACES_OF_A_LIST:
        raise NearcastError(
            f"One message holds {MAX_PLACES_OF_A_LIST:,} places, and not {count:,}. Give a lower ",
            Parameter("per_beat" if per_beat else "top"),
            ".",
        )
    points = shapely.get_coordinates(places.sites.shapes).tolist()
    return ListSettings(
        name=name,
        targets=tuple(sorted(targets)),
        weights=None if weights is None else tuple(weights[target] for target in sorted(targets)),
        hours=tuple(sorted(set(hours))),
        top=top,
        per_beat=per_beat,
        unit=places.unit,
        radius=places.radius_m,
        sites=tuple((site, lon, lat) for site, (lon, lat) in zip(places.sites.names, points, strict=True)),
        length=places.length_m,
        resolution=places.resolution,
    )
