"""Guards the files that a command reads against the ones that it writes."""

from pathlib import Path

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.sources import files_of


def refuse_overwriting(out: Path, *others: object) -> None:
    """Raise if `out` is the same file as one of `others`, or is a table in a folder among them.

    Each of `others` is a path, a list of paths, or something else that is passed over.
    """
    given = [path for other in others for path in (other if isinstance(other, list) else [other])]
    paths = files_of([path for path in given if isinstance(path, Path)])
    if any(path.resolve() == out.resolve() for path in paths):
        raise NearcastError(f"That would overwrite {out}, which is also in use here. Choose another path.")
