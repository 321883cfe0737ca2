"""Models as bytes and as files."""

import os
from pathlib import Path
from typing import Any

from nearcast.model import archive
from nearcast.model.definition import FitSummary, Layer, Level, Model
from nearcast.model.errors import DamagedError, NearcastError
from nearcast.model.grid import Grid
from nearcast.model.incidents import Incidents
from nearcast.model.screen import Screen
from nearcast.model.soundness import check_model
from nearcast.model.weekly import Calendar

FORMAT_VERSION = 2


def model_to_bytes(model: Model) -> bytes:
    return archive.pack("model", FORMAT_VERSION, {"id": model.id, "model": model})


def model_from_bytes(data: bytes) -> Model:
    tree = archive.unpack("model", FORMAT_VERSION, data)
    with archive.expecting("a model"):
        model = _build(tree["model"])
        check_model(model)
        model.__dict__["id"] = str(tree["id"])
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
        "history": Incidents.checked(**tree["history"]),
        "powers": tuple(tree["powers"]),
        "level": None if tree["level"] is None else Level(**tree["level"]),
        "fit": FitSummary(**tree["fit"]),
        "screen": Screen(**tree["screen"]),
    }
    return Model(**(tree | parts))
