"""What the library's functions tell their user on standard error."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

from nearcast.model.data.phrases import Phrase, Words
from nearcast.model.data.progress import Progress, silent
from nearcast.service.output import terminal
from nearcast.service.output.wording import in_a_command, in_callers_words


@dataclass(frozen=True)
class UserLog:
    """What was read, chosen and left out is said on standard error, so that no guess is silent.

    A log that a command made names flags, in whichever thread it is used. Any other names keywords.
    """

    quiet: bool = False
    for_a_command: bool = field(default_factory=in_a_command)

    def say(self, *parts: Words) -> None:
        if not self.quiet:
            terminal.err.print(in_callers_words(Phrase(*parts), self.for_a_command))

    def progress(self) -> AbstractContextManager[Progress]:
        """A notebook or a program's log is spared the lines of progress."""
        shown = not self.quiet and (self.for_a_command or terminal.err.is_terminal)
        return terminal.showing_progress() if shown else nullcontext(silent)
