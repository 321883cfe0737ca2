"""Models as bytes and as files."""

import os
from pathlib import Path

from nearcast.model.compiled import archive
from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.model_schema import MODEL, MODEL_FILE
from nearcast.model.compiled.soundness import check_model
from nearcast.model.data.errors import DamagedError, NearcastError


def model_to_bytes(model: Model) -> bytes:
    return MODEL_FILE.pack({"id": model.id, "model": MODEL.write(model)})


def model_from_bytes(data: bytes) -> Model:
    """The model in stored bytes, brought up to today's format and checked for soundness."""
    tree = MODEL_FILE.unpack(data)
    with archive.expecting("a model"):
        model = MODEL.read(tree["model"])
        check_model(model)
        # The id is a hash of the stored form, so a migration would change it if it were worked out again.
        model.__dict__["id"] = str(tree["id"])
    return model


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that readers see the old one or the new one, never a part. Missing folders are made."""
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
    """Open a model that `save` or `nearcast fit` wrote, in this release or any earlier one.

    Args:
        path: The model file. It is checksummed data, so opening it runs no code.

    Returns:
        The model, which forecasts as it did when it was saved.

    Example:
        >>> model.save("city.model")
        >>> nearcast.load_model("city.model").id == model.id
        True
    """
    try:
        return model_from_bytes(Path(path).read_bytes())
    except OSError as error:
        raise NearcastError(f"Cannot read the model {path}: {error.strerror}. Check the path.") from error
    except DamagedError as error:
        raise DamagedError(
            f"Cannot open {path}: {error}. Copy the file again, or make one with `nearcast fit`."
        ) from error
