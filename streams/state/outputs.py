"""What applying a record gives: messages that are ready, and outlooks that are still to be worked out."""

import threading
from collections.abc import Callable

from nearcast.streams.messages import Hourly, Outlook


class PendingOutlooks:
    """An hour's outlooks. They take far longer than its forecast, so another thread works them out.

    The target does that itself if it has to move on first. Either way they are the same.
    """

    def __init__(self, work: Callable[[], list[Outlook]]) -> None:
        self._work: Callable[[], list[Outlook]] | None = work
        self._working = threading.Lock()
        self._outlooks: list[Outlook] = []

    def result(self) -> list[Outlook]:
        """Return the outlooks, which the first caller works out."""
        with self._working:
            if self._work is not None:
                self._outlooks = self._work()
                self._work = None
            return self._outlooks

    def as_first_released(self) -> "PendingOutlooks":
        return PendingOutlooks(lambda: [outlook.as_first_released() for outlook in self.result()])


Output = Hourly | PendingOutlooks
