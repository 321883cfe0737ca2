"""Messages as an input topic would hold them, read with no broker."""

import json

import numpy as np

from nearcast.model.data.times import LATEST
from nearcast.streams.broker.log_store import Stored
from nearcast.streams.feed.inputs import Input
from nearcast.streams.feed.reader import MessageReader

SENT_AT = 1_700_000_000


def stored(value, offset=0, key=None):
    encoded = [part if isinstance(part, bytes | None) else json.dumps(part).encode() for part in (key, value)]
    return Stored(offset, *encoded, SENT_AT * 1000)


def reader_for(settings):
    return MessageReader(None if settings is None else Input(topic="theirs", **settings))


def read(values, settings=None, latest=LATEST):
    """Each message's time of arrival is `SENT_AT` plus its position."""
    messages = [value if isinstance(value, Stored) else stored(value, i) for i, value in enumerate(values)]
    return reader_for(settings).read(messages, SENT_AT + np.arange(len(values)), np.full(len(values), latest))


def quote(value, settings=None):
    return reader_for(settings).quote(stored(value))
