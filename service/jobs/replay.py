"""Sends incidents to Kafka as a live feed would."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import rfc3339
from nearcast.streams.broker.log_store import LogStore


def _optional_fields(
    time: int, revision: int, retracted: bool, discovered: bool, reported: int, half_window_s: int
) -> dict[str, Any]:
    """Return those of a message's optional fields that differ from their defaults, and the start of any window."""
    fields: dict[str, Any] = {}
    if revision:
        fields["revision"] = revision
    if retracted:
        fields["retracted"] = retracted
    if discovered:
        fields["source"] = "discovered"
    if reported:
        fields["reported"] = rfc3339(reported)
    if half_window_s:
        fields |= {"time": rfc3339(time - half_window_s), "time_end": rfc3339(time + half_window_s)}
    return fields


def send_incidents(cluster: LogStore, region: str, incidents: Incidents, ids: Iterable[str]) -> None:
    """Write each incident to the incidents topic as a JSON message.

    The region is the key, which keeps them in order on a topic of any number of partitions.
    """
    times = np.datetime_as_string(incidents.time.astype("datetime64[s]"), timezone="UTC").tolist()
    types = [incidents.types[type_index] for type_index in incidents.rows["type_index"].tolist()]
    columns = incidents.rows[["time", "revision", "retracted", "discovered", "reported", "half_window_s"]]
    optional = [_optional_fields(*row) for row in columns.tolist()]
    rows = zip(ids, times, incidents.lon.tolist(), incidents.lat.tolist(), types, optional, strict=True)
    values = (
        json.dumps(
            {"id": id_, "region": region, "time": time, "lon": lon, "lat": lat, "type": type_name} | rest
        ).encode()
        for id_, time, lon, lat, type_name, rest in rows
    )
    cluster.write(cluster.connection.incidents, ((region.encode(), value) for value in values))
