"""The one place that knows whether Kafka is reachable."""

import threading
import time


class Contact:
    """The record of which of a worker's connections are failing, to which all of them report. Any thread may use it.

    While `patient` is set, the connections wait out an outage and do not raise it.
    """

    def __init__(self) -> None:
        self.patient = threading.Event()
        self._problems: dict[object, str] = {}
        self._troubled_at = float("-inf")

    @property
    def problems(self) -> list[str]:
        """What is failing now."""
        return sorted(set(self._problems.copy().values()))

    @property
    def troubled_at(self) -> float:
        """The last moment of any trouble, by `time.monotonic`."""
        return time.monotonic() if self._problems else self._troubled_at

    def failing(self, reporter: object, problem: str) -> None:
        """Note a connection's problem, until it reports that it is `working`."""
        self._problems[reporter] = problem

    def working(self, reporter: object) -> None:
        if reporter in self._problems:
            self._troubled_at = time.monotonic()
            self._problems.pop(reporter, None)
