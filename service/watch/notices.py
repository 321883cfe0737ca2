"""What the watcher has to tell the people who read the page."""

import logging
import time

from nearcast.model.data.times import rfc3339
from nearcast.service.web.bodies import Notice

log = logging.getLogger(__name__)


class NoticeBoard:
    """Each subject has one notice, which replaces its last. One thread writes, and any may read."""

    def __init__(self) -> None:
        self._by_subject: dict[str, Notice] = {}

    def current(self) -> list[Notice]:
        """Problems first."""
        return sorted(self._by_subject.copy().values(), key=lambda notice: not notice.problem)

    def post(self, subject: str, text: str, problem: bool = False) -> None:
        earlier = self._by_subject.get(subject)
        if earlier is None or earlier.text != text:
            log.log(logging.WARNING if problem else logging.INFO, "%s", text)
            self._by_subject[subject] = Notice(time=rfc3339(int(time.time())), text=text, problem=problem)

    def withdraw(self, subject: str) -> None:
        self._by_subject.pop(subject, None)
