"""The errors that users can act on."""


class NearcastError(ValueError):
    """Something in the input or the set-up is wrong. The message gives the cause and the remedy."""


class TooLittleDataError(NearcastError):
    """The incidents given cannot support the estimate asked for."""


class DamagedError(NearcastError):
    """Stored bytes are not what was written."""
