"""Output for people. Results go to standard output, and progress and errors to standard error."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from rich.console import Console
from rich.text import Text

from nearcast.model.data.progress import Progress
from nearcast.service.output.escapes import printable
from nearcast.service.output.logs import logs_are_json


class _PlainConsole(Console):
    """A console that spells out whatever in a text could steer the terminal. Line breaks and tabs stay."""

    def print(self, *objects: Any, **options: Any) -> None:
        super().print(*(printable(one, keep="\n\t") if isinstance(one, str) else one for one in objects), **options)


# Types and regions are users' text, and must never be read as markup.
out = _PlainConsole(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = _PlainConsole(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

_LINE_EVERY_S = 2


def print_json(value: Any) -> None:
    print(json.dumps(value, default=asdict), flush=True)


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """Give a function that shows progress.

    On a terminal it updates a status line. Elsewhere it writes a line every few seconds, and for each new stage, which
    a message's first word names.
    """
    if err.is_terminal:
        with err.status("") as status:
            yield lambda message: status.update(Text(printable(message)))
        return
    shown_at = 0.0
    stage = ""

    def show(message: str) -> None:
        nonlocal shown_at, stage
        first_word = message.partition(" ")[0]
        if first_word != stage or time.monotonic() - shown_at > _LINE_EVERY_S:
            shown_at = time.monotonic()
            stage = first_word
            if logs_are_json():
                logging.getLogger("nearcast").info(message)
            else:
                err.print(printable(message))

    yield show
