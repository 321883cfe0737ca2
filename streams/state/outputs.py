"""What applying a record gives: an hour's messages, of which some are ready and some are still to be worked out."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from nearcast.model.data.releases import Version
from nearcast.streams.messages import Hourly


class Deferred:
    """The messages of a product that may come after the hour's forecast. Another thread works them out.

    The target does that itself if it has to move on first. Either way they are the same.
    """

    def __init__(self, work: Callable[[], list[Hourly]]) -> None:
        self._work: Callable[[], list[Hourly]] | None = work
        self._working = threading.Lock()
        self._messages: list[Hourly] = []
        self._failure: Exception | None = None

    def result(self) -> list[Hourly]:
        """Return the messages, which the first caller works out. If that fails, every caller gets its error."""
        with self._working:
            if self._work is not None:
                try:
                    self._messages = self._work()
                except Exception as error:
                    # The work may have used up part of an iterator, so a second try would lose messages.
                    self._failure = error
                self._work = None
            if self._failure is not None:
                raise self._failure
            return self._messages


@dataclass(frozen=True)
class Output:
    """The messages of one target's hour, by the name of their product.

    `as_released` is an earlier release that may have published this hour already. The messages are then encoded
    without the fields that it lacked, because a repeat must have the same bytes.
    """

    ready: dict[str, list[Hourly]]
    deferred: dict[str, Deferred]
    as_released: Version | None = None
