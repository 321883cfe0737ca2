"""Checks of the arguments that several library functions share."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.model_file import load_model
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import zone_named
from nearcast.model.products.targets import check_targets, unused_weights
from nearcast.service.reading.formats.frames import zones_of
from nearcast.service.reading.sources import InMemory, Source, source_of
from nearcast.service.workflows.user_log import UserLog

ModelOrPath = Model | str | os.PathLike[str]


def incidents_source(given: Any) -> Source | list[Path]:
    if isinstance(given, list | tuple) and given and all(isinstance(one, str | os.PathLike) for one in given):
        return [Path(one).expanduser() for one in given]
    return source_of(given, "the frame")


def model_of(given: ModelOrPath) -> Model:
    if isinstance(given, Model):
        return given
    if not isinstance(given, str | os.PathLike):
        raise NearcastError(f"The first argument is a model or its path, and not {type(given).__name__}.")
    return load_model(given)


def models_of(given: ModelOrPath | Sequence[ModelOrPath]) -> list[Model]:
    """One model, or one for each of several targets."""
    return list(map(model_of, given)) if isinstance(given, list | tuple) else [model_of(given)]  # type: ignore[arg-type]


def weights_of(given: Any) -> dict[str, float] | None:
    """The weights in a file, a frame or a mapping, or None where none were given."""
    from nearcast.service.reading.weights_file import read_weights

    return None if given is None else read_weights(given)


def check_weights(
    weights: Mapping[str, float] | None, targets: Sequence[str], known: Collection[str], user_log: UserLog
) -> None:
    """Refuse weights that do not fit the targets or the `known` types, and warn of those that play no part."""
    warnings = unused_weights(weights, targets, known)
    check_targets(targets, weights)
    for warning in warnings:
        user_log.say(f"Warning: {warning}")


def timezone_of(source: Source | list[Path], given: str | None, user_log: UserLog) -> str:
    """The zone that was given, or else the one that a frame's times carry."""
    if given is not None:
        zone_named(str(given))
        return str(given)
    zones = zones_of(source.value) if isinstance(source, InMemory) else set()
    if len(zones) != 1 or ":" in min(zones):
        raise NearcastError(
            'The region\'s time zone cannot be told from the incidents. Give timezone="America/Chicago", say.'
        )
    (zone,) = zones
    if zone == "UTC":
        user_log.say(
            "Warning: the times are in UTC, so days and hours will be UTC's. Give timezone= for the region's own."
        )
    zone_named(zone)
    return zone
