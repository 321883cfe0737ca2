"""The login for OAuth, apart from its use, so that settings load without the Kafka clients."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class ClientCredentials:
    """What nearcast needs to ask an identity provider for a token.

    `extensions` are sent to the broker beside the token. Some managed clusters route by them.
    """

    token_url: str
    client_id: str
    client_secret: str = field(repr=False)
    scope: str | None = None
    audience: str | None = None
    extensions: tuple[tuple[str, str], ...] = ()
    ca_file: Path | None = None
