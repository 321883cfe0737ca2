"""Reads small files that a test spells out."""

import tempfile
from pathlib import Path

import numpy as np

from nearcast.model.data.times import to_local
from nearcast.service.reading.choices import Choices
from nearcast.service.reading.incident_file import read_incidents
from tests.support.town import type_names

ZONE = "America/Chicago"


def read(content, timezone=ZONE, near=None, **choices):
    """`content` is text, bytes, or a function that writes to a path."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events"
        if callable(content):
            path = content(path) or path
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_incidents(path, timezone, Choices(**choices), near)


def local_times(file):
    return [str(time) for time in to_local(np.array(file.incidents.time), ZONE).astype("datetime64[s]").tolist()]


def rows_of(file):
    columns = file.incidents.lon.tolist(), file.incidents.lat.tolist(), type_names(file.incidents).tolist()
    return list(zip(file.ids, local_times(file), *columns, strict=True))


def dropped(file):
    return {reason: lines.tolist() for reason, lines in file.account.dropped.items()}
