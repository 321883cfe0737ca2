"""Guards the files that a command reads against the ones that it writes."""

from pathlib import Path

from nearcast.model.data.errors import NearcastError


def refuse_overwriting(out: Path, *others: object) -> None:
    """Raise if `out` is the same file as one of `others`. Those of `others` that are not paths are passed over."""
    if any(isinstance(other, Path) and other.resolve() == out.resolve() for other in others):
        raise NearcastError(f"That would overwrite {out}, which is also in use here. Choose another path.")
