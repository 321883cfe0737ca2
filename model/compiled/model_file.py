"""Opens the models that are stored as bytes or as files."""

import os
from pathlib import Path

from nearcast.model.compiled import archive
from nearcast.model.compiled.definition import MODEL, Model, with_id
from nearcast.model.compiled.model_schema import MODEL_FILE
from nearcast.model.compiled.soundness import check_model
from nearcast.model.data.errors import DamagedError, NearcastError


def model_from_bytes(data: bytes) -> Model:
    """The model in stored bytes, brought up to today's format and checked for soundness."""
    tree = MODEL_FILE.unpack(data)
    with archive.expecting("a model"):
        model = MODEL.read(tree["model"])
        check_model(model)
        # The id is a hash of the stored form, so a migration would change it if it were worked out again.
        return with_id(model, str(tree["id"]))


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
