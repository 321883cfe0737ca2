"""The errors that users can act on."""

from nearcast.model.data.phrases import Phrase, Words


class NearcastError(ValueError):
    """Something in the input or the set-up is wrong. The message gives the cause and the remedy."""

    def __init__(self, *parts: Words) -> None:
        """The parts are those of a `Phrase`. To quote another error, give its `phrase` as a part."""
        self.phrase = Phrase(*parts)
        super().__init__(str(self.phrase))

    def __reduce__(self) -> tuple[object, ...]:
        """An error crosses to another process with its phrase, whatever arguments its own class takes."""
        return _blank, (type(self), *self.args), self.__dict__


def _blank(error_class: type[NearcastError], *args: object) -> NearcastError:
    return error_class.__new__(error_class, *args)


class TooLittleDataError(NearcastError):
    """The incidents given cannot support the estimate asked for."""


class DamagedError(NearcastError):
    """Stored bytes are not what was written."""
