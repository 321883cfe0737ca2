"""Words the parameters of a message for its reader: as flags in a command, and as keywords in a program."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter, Phrase, Words

# The parameters whose flag has another name in every command.
_FLAG_OF = {"options": "--set"}

_in_a_command = ContextVar("in_a_command", default=False)
_callers_names: ContextVar[Mapping[str, str]] = ContextVar("callers_names", default=MappingProxyType({}))


def as_flag(parameter: Parameter) -> str:
    """A parameter as it is typed in a command, such as `--cell-size` or `--as-recorded strays`."""
    flag = _FLAG_OF.get(parameter.name, f"--{parameter.name.replace('_', '-')}")
    match parameter.value:
        case None | True:
            return flag
        case dict(options):
            values = [f"{name}={value}" for name, value in options.items()]
        case list(several):
            values = several
        case one:
            values = [str(one)]
    return " ".join(f"{flag} {shlex.quote(value)}" for value in values)


def as_flags(message: Words | Exception) -> str:
    """The text of a phrase or of any error, for the user of a command."""
    if isinstance(message, Exception):
        message = message.phrase if isinstance(message, NearcastError) else str(message)
    return Phrase(message).worded(as_flag)


@contextmanager
def as_a_command() -> Iterator[None]:
    """Within the block, the library's functions speak to the user of a command."""
    token = _in_a_command.set(True)
    try:
        yield
    finally:
        _in_a_command.reset(token)


def in_a_command() -> bool:
    return _in_a_command.get()


@contextmanager
def renaming(**names: str) -> Iterator[None]:
    """Within the block, notes and errors call some parameters by the caller's own names.

    For example, a command that passes its `--fit-end` to a fit as `end` does so within `renaming(end="fit_end")`.
    """
    token = _callers_names.set({**_callers_names.get(), **names})
    try:
        yield
    except NearcastError as error:
        error.phrase = error.phrase.renamed(names)
        error.args = (str(error.phrase),)
        raise
    finally:
        _callers_names.reset(token)


def in_callers_words(message: Words, for_a_command: bool = False) -> str:
    """The text of a phrase: with flags `for_a_command` or within `as_a_command`, and otherwise with keywords."""
    phrase = Phrase(message).renamed(_callers_names.get())
    return as_flags(phrase) if for_a_command or in_a_command() else str(phrase)
