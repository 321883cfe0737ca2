"""The errors that users can act on."""

from nearcast.model.data.phrases import Phrase, Words


class NearcastError(ValueError):
    """Something in the input or the set-up is wrong. The message gives the cause and the remedy."""

    def __init__(self, *parts: Words) -> None:
        """The parts are those of a `Phrase`. To quote another error, give its `phrase` as a part."""
        self.phrase = Phrase(*parts)
        super().__init__(str(self.phrase))


class TooLittleDataError(NearcastError):
    """The incidents given cannot support the estimate asked for."""


class DamagedError(NearcastError):
    """Stored bytes are not what was written."""
