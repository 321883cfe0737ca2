"""What a product is, and what it is made from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from nearcast.model.data.arrays import Rows
from nearcast.model.data.times import HOUR, rfc3339
from nearcast.model.engine.surfaces import Surface
from nearcast.model.evaluate.monitor import ScoredHour
from nearcast.streams.config import Policy
from nearcast.streams.messages import Hourly
from nearcast.streams.state.ledger import Ledger
from nearcast.streams.state.target import Target


@dataclass(frozen=True, eq=False)
class Hour:
    """The hour from `start` of one target, as it begins.

    `surface` is its forecast, and `listed` has the region's top cells on it, as rows of `LISTED_CELL`. `scored` is
    the earlier hour that has just settled, if any has. `known_until` is before `start` while a batch is awaited.
    `heard_at` is when the feed last brought news.
    """

    target: Target
    ledger: Ledger
    policy: Policy
    start: int
    surface: Surface
    listed: Rows
    scored: ScoredHour | None
    stale: bool
    incomplete: bool
    known_until: int
    heard_at: int

    def header(self, hours: int = 1) -> dict[str, Any]:
        """Return the fields that every message has, for one about the `hours` from the start."""
        return header_of(self.target, self.start, hours)


def header_of(target: Target, start: int, hours: int = 1) -> dict[str, Any]:
    """Return the fields that say what a message is about: its region, target, model and period."""
    names = {"region": target.release.region, "target": target.model.target, "model": target.model.id}
    return names | {"start": rfc3339(start), "end": rfc3339(start + hours * HOUR)}


@dataclass(frozen=True)
class Product:
    """One row of the table of products.

    `name` names the topic `PREFIX.NAME`, the route `/v1/regions/REGION/latest/NAME` and the schema `NAME.json`.
    `message` is the class of its messages, which no other product may share. `make` gives an hour's messages. It must
    depend on the hour alone, so that a replay of the log gives the same bytes. If it raises, the worker stops before
    its next checkpoint, and the next worker makes that hour again.

    A `deferred` product may come after the hour's forecast. Its `make` is called at the hour, and should return a lazy
    iterator, which another thread works through. That thread may read the hour's surface and the target, but not the
    ledger, which takes in new reports meanwhile.

    `is_on` says whether the settings ask for the product. A checkpoint keeps the latest hour's messages as a list
    under `name`, or else the only message under `stored_alone_as`.

    A product without `make` spans a region's targets, and the region makes and keeps it. A cluster that was set up for
    an earlier release lacks the topic and the rights of a later product. So mark that `optional`: workers then start
    without them, and a refused write stops no forecast.
    """

    name: str
    message: type[Hourly]
    make: Callable[[Hour], Iterable[Hourly]] | None
    deferred: bool = True
    is_on: Callable[[Policy], bool] = lambda _: True
    stored_alone_as: str | None = None
    optional: bool = False
