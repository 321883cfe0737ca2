"""Models as bytes and as files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from nearcast.model import archive
from nearcast.model.definition import FitSummary, Layer, Level, Model
from nearcast.model.errors import DamagedError, NearcastError
from nearcast.model.grid import Grid
from nearcast.model.incidents import ROW, Incidents
from nearcast.model.times import zone_named
from nearcast.model.weekly import SLOTS, Calendar

FORMAT_VERSION = 1


def model_to_bytes(model: Model) -> bytes:
    return archive.pack("model", FORMAT_VERSION, {"id": model.id, "model": model})


def model_from_bytes(data: bytes) -> Model:
    tree = archive.unpack("model", FORMAT_VERSION, data)
    try:
        model = _build(tree["model"])
        _check(model)
        model.__dict__["id"] = str(tree["id"])
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise DamagedError(f"its parts do not form a model ({error!r})") from error
    return model


def write_whole(path: Path, data: bytes) -> None:
    """Readers see the old file or the new one, never a part."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise NearcastError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    write_whole(Path(path), model_to_bytes(model))


def load_model(path: str | os.PathLike[str]) -> Model:
    """Open a file written by `nearcast fit`."""
    try:
        return model_from_bytes(Path(path).read_bytes())
    except OSError as error:
        raise NearcastError(f"Cannot read the model {path}: {error.strerror}. Check the path.") from error
    except DamagedError as error:
        raise DamagedError(
            f"Cannot open {path}: {error}. Copy the file again, or make one with `nearcast fit`."
        ) from error


def _build(tree: dict[str, Any]) -> Model:
    parts: dict[str, Any] = {
        "grid": Grid(**tree["grid"]),
        "calendar": Calendar(**tree["calendar"]),
        "stencils": tuple(tree["stencils"]),
        "layers": tuple(Layer(**layer) for layer in tree["layers"]),
        "history": Incidents(tree["history"]["rows"], tuple(tree["history"]["types"])),
        "powers": tuple(tree["powers"]),
        "level": tree["level"] and Level(**tree["level"]),
        "fit": FitSummary(**tree["fit"]),
    }
    return Model(**(tree | parts))


def _check(model: Model) -> None:
    """The kernels do not check bounds, so every shape they rely on is checked here."""
    grid, history = model.grid, model.history
    zone_named(model.calendar.timezone)
    amounts = [model.background, model.calendar.factors, *model.stencils]
    amounts += [layer.weights for layer in model.layers]
    level = model.level
    amounts += [] if level is None else [level.weights, level.usual_rates, level.usual_inputs, level.decays_days]
    sound = {
        "powers": np.isfinite(model.powers).all() and (level is not None or model.powers == (1,)),
        "level": level is None
        or (
            level.constant > 0
            and level.decays_days.min() > 0
            and level.weights.shape == (len(level.decays_days), len(model.types))
            and level.slots.shape == (len(level.usual_inputs), SLOTS) == (len(level.decays_days), SLOTS)
            and level.usual_rates.shape == (len(model.types),)
        ),
        "grid": grid.mask.dtype == bool and grid.mask.shape == (len(grid.lat_edges) - 1, len(grid.lon_edges) - 1),
        "background": model.background.shape == (len(grid),) and model.background.min() > 0,
        "calendar": model.calendar.factors.shape == (SLOTS,) and model.calendar.holiday_weekday in range(7),
        "stencils": all(s.shape == (len(s), len(s)) and len(s) % 2 for s in model.stencils),
        "layers": all(
            layer.weights.shape == (len(model.types), len(model.stencils))
            and layer.decay_s > 0
            and layer.takes.shape == layer.reads.shape == (SLOTS,)
            and layer.factor in range(len(model.powers))
            for layer in model.layers
        ),
        "amounts": all(a.dtype == np.float64 and np.isfinite(a).all() and a.min() >= 0 for a in amounts),
        "history": history.rows.dtype == ROW
        and model.target in model.types
        and np.isin(history.rows["kind"], np.arange(len(model.types))).all(),
    }
    for part, ok in sound.items():
        if not ok:
            raise ValueError(f"bad {part}")
