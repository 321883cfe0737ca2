"""The command that tries the webhook."""

import asyncio
import time
import uuid

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import rfc3339
from nearcast.service.commands.options import Config
from nearcast.service.output import terminal


def send_test_alert(config: Config = None) -> None:
    from nearcast.service.alerts.webhook import send
    from nearcast.service.settings import load_settings
    from nearcast.streams.messages import Alert

    settings = load_settings(config)
    if settings.webhook_url is None:
        raise NearcastError("No webhook is set. Set NEARCAST_WEBHOOK_URL, or name a file in webhook_url_file.")
    text = "This is a test. Alerts of new clusters, a stale feed and a changed level will come here."
    alert = Alert(id=f"msg_{uuid.uuid4().hex}", type="test", timestamp=rfc3339(int(time.time())), text=text)
    if (failure := asyncio.run(send(settings, alert, "nearcast", ""))) is not None:
        raise NearcastError(
            f"The webhook did not take the test alert: {failure.reason}. Check webhook_url, and that webhook_format "
            "is `text` for a chat tool."
        )
    signed = "It was signed." if settings.webhook_secret else "It was not signed, because webhook_secret is not set."
    terminal.out.print(f"The webhook took the test alert {alert.id}. {signed}")
