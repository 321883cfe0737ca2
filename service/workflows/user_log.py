"""How the library's functions speak: to a program, or through a command."""

import functools
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import ParamSpec, TypeVar

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Phrase, Words
from nearcast.model.data.progress import Progress, silent
from nearcast.service.output import terminal
from nearcast.service.output.wording import in_a_command, in_callers_words

_P = ParamSpec("_P")
_T = TypeVar("_T")
_FLAG = re.compile(r"(?<![\w-])--([a-z]+(?:-[a-z]+)*)")
_KEYWORD_OF = {"set": "options"}


def _in_callers_words(text: str) -> str:
    """Messages name flags, such as --time-column. A program is told the keyword, time_column=, in its place."""
    if in_a_command():
        return text
    return _FLAG.sub(lambda flag: f"{_KEYWORD_OF.get(flag[1], flag[1].replace('-', '_'))}=", text)


def public(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Words the errors of a library function for its caller."""

    @functools.wraps(function)
    def call(*args: _P.args, **keywords: _P.kwargs) -> _T:
        try:
            return function(*args, **keywords)
        except NearcastError as error:
            error.args = (_in_callers_words(str(error)),)
            raise

    return call


@dataclass(frozen=True)
class UserLog:
    """What was read, chosen and left out is said on standard error, so that no guess is silent."""

    quiet: bool = False
    for_a_command: bool = field(default_factory=in_a_command)

    def say(self, *parts: Words) -> None:
        if not self.quiet:
            terminal.err.print(_in_callers_words(in_callers_words(Phrase(*parts))))

    def progress(self) -> AbstractContextManager[Progress]:
        """A notebook or a program's log is spared the lines of progress."""
        shown = not self.quiet and (in_a_command() or terminal.err.is_terminal)
        return terminal.showing_progress() if shown else nullcontext(silent)
