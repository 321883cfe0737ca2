"""What the page and the routes need of whatever applies the log."""

from collections.abc import Mapping
from typing import Protocol

from nearcast.streams.config import Policy
from nearcast.streams.state.records import Delivered
from nearcast.streams.state.region import Region


class Serving(Protocol):
    """A `Worker` on Kafka, or a `LocalWorker`. The event loop calls these while another thread applies the log."""

    @property
    def policy(self) -> Policy: ...

    @property
    def healthy(self) -> bool:
        """False once it has failed."""

    @property
    def reasons(self) -> list[str]:
        """Why it is not publishing all that it should. It is ready when there is none."""

    @property
    def trouble(self) -> str | None:
        """Why its store cannot be used, while that lasts. This is among the `reasons` too."""

    @property
    def has_recovered(self) -> bool:
        """Whether each of its `regions` has been brought to the end of the log."""

    async def note(self, delivery: Delivered) -> None:
        """Put a delivery into the region log. It raises `NearcastError` if that cannot be done now."""

    def regions(self) -> list[Region]:
        """The regions that it publishes."""

    async def other_regions(self) -> Mapping[str, Mapping[str, str]]:
        """The id of the model of each target of each region that other workers publish, as far as is known."""

    async def region(self, name: str) -> Region | None:
        """Any region that it can answer for. It raises `NearcastError` or `TimeoutError` if one cannot be read now."""

    def counts(self) -> Mapping[str, int]:
        """The values of its own metrics, by their names without the prefix."""
