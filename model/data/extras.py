"""The integrations that a plain install leaves out."""

from collections.abc import Iterator
from contextlib import contextmanager

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Words


@contextmanager
def needing_extra(extra: str, feature: str, alternative: Words = "") -> Iterator[None]:
    """A context for the imports of an extra. If one fails, the error names the extra and says how to install it.

    Example:
        with needing_extra("lattice", "The sampler"):
            import nutpie
    """
    try:
        yield
    except ImportError as error:
        raise NearcastError(
            f"{feature} is not installed ({error}). Install nearcast with its {extra} extra: in a checkout, "
            f"pip install '.[{extra}]'.",
            " " if alternative else "",
            alternative,
        ) from error
