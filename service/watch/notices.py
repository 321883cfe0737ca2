"""What the watcher has to tell the people who read the page."""

import logging
import time

from nearcast.model.data.times import rfc3339
from nearcast.service.output.escapes import printable
from nearcast.service.web.bodies import Notice

log = logging.getLogger(__name__)


class NoticeBoard:
    """Each subject has its own notices, which replace its last. One thread writes, and any may read."""

    def __init__(self) -> None:
        self._by_subject: dict[str, dict[str, Notice]] = {}

    def current(self) -> list[Notice]:
        """Problems first."""
        notices = (notice for by_text in self._by_subject.copy().values() for notice in by_text.values())
        return sorted(notices, key=lambda notice: not notice.problem)

    def post(self, subject: str, notices: list[tuple[str, bool]]) -> None:
        """Each notice is a text, and whether it is a problem. Those that are new are logged too."""
        earlier = self._by_subject.get(subject, {})
        by_text = {}
        for text, is_problem in notices:
            if text not in earlier:
                log.log(logging.WARNING if is_problem else logging.INFO, "%s", text)
            by_text[text] = earlier.get(text) or Notice(
                time=rfc3339(int(time.time())), text=printable(text), problem=is_problem
            )
        self._by_subject[subject] = by_text
