"""The mark by which a field of a message says which release added it."""

from dataclasses import dataclass

Version = tuple[int, int]
"""A release of nearcast, such as (0, 2)."""


@dataclass(frozen=True)
class AddedIn:
    """Annotates a field that earlier releases lacked, as in `place: Annotated[str | None, AddedIn((0, 2))]`.

    After an upgrade, a worker may publish again an hour that the earlier release published. It then leaves such fields
    out, because a repeated message must have the same bytes.
    """

    version: Version
