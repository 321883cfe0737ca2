"""One attempt to send an alert, by the Standard Webhooks convention. The address is a secret, and is never quoted."""

import hmac
import json
import re
import time
from base64 import b64decode, b64encode
from dataclasses import dataclass
from typing import Any

import aiohttp

from nearcast.service.settings import Settings, WebhookFormat
from nearcast.streams.messages import Alert

TIMEOUT_S = 30
# Chat tools make links, mentions and styles of these. Their full-width forms look the same, and do nothing.
_INERT = {ord(character): ord(character) + 0xFEE0 for character in "<>[]*_~`@|\\#"}
_WOULD_LINK = re.compile(r"(?<=:)(?=//)|(?<=\w\.)(?=[^\W\d]{2})|(?<=&)(?=\w+;)")
_ZERO_WIDTH_SPACE = "\u200b"


@dataclass(frozen=True)
class Failure:
    """Why an attempt failed, and how long the receiver asked to be left alone."""

    reason: str
    retry_after_s: int = 0


def inert(text: str) -> str:
    """Text that no chat tool takes for markup. A place called "<!channel>" must not call anyone."""
    return _WOULD_LINK.sub(_ZERO_WIDTH_SPACE, " ".join(text.translate(_INERT).split()))


def body_of(alert: Alert, region: str, target: str, form: WebhookFormat) -> bytes:
    content: dict[str, Any] = {"text": inert(f"{region}: {alert.text}")}
    if form is WebhookFormat.JSON:
        data = {"region": region, "target": target, **alert.model_dump(mode="json", exclude={"type", "timestamp"})}
        content = {"type": alert.type, "timestamp": alert.timestamp, "data": data}
    return json.dumps(content).encode()


def headers_of(alert_id: str, body: bytes, secret: str | None, now: int) -> dict[str, str]:
    """The id is the same in every attempt, and the time is the attempt's own."""
    headers = {"content-type": "application/json", "webhook-id": alert_id, "webhook-timestamp": str(now)}
    if secret is not None:
        key = b64decode(secret.removeprefix("whsec_") + "==")
        signature = hmac.digest(key, f"{alert_id}.{now}.".encode() + body, "sha256")
        headers["webhook-signature"] = f"v1,{b64encode(signature).decode()}"
    return headers


async def send(settings: Settings, alert: Alert, region: str, target: str) -> Failure | None:
    """Only a status of 2xx is a success. A redirect is not followed, because the address comes from the settings."""
    assert settings.webhook_url is not None
    body = body_of(alert, region, target, settings.webhook_format)
    secret = settings.webhook_secret.get_secret_value() if settings.webhook_secret else None
    headers = headers_of(alert.id, body, secret, int(time.time()))
    address = settings.webhook_url.get_secret_value()
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT_S), trust_env=True) as session,
            session.post(address, data=body, headers=headers, allow_redirects=False) as response,
        ):
            wait = response.headers.get("Retry-After", "")
            if 200 <= response.status < 300:
                return None
            return Failure(
                f"it answered with status {response.status}", int(wait) if re.fullmatch("[0-9]{1,9}", wait) else 0
            )
    except TimeoutError:
        return Failure(f"it did not answer within {TIMEOUT_S} s")
    except aiohttp.ClientSSLError:
        return Failure("its TLS certificate or handshake failed")
    except (aiohttp.ClientError, OSError, ValueError) as error:
        # The error's own text may hold the address.
        return Failure(f"it could not be reached ({type(error).__name__})")
