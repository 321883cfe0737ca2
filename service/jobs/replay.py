"""Sends incidents to Kafka as a live feed would."""

import json
from collections.abc import Iterable

import numpy as np

from nearcast.model.data.incidents import Incidents
from nearcast.streams.broker.cluster import Cluster


def send_incidents(cluster: Cluster, region: str, incidents: Incidents, ids: Iterable[str]) -> None:
    """The region is the key, which keeps them in order on a topic of any number of partitions."""
    times = np.datetime_as_string(incidents.time.astype("datetime64[s]"), timezone="UTC").tolist()
    types = [incidents.types[kind] for kind in incidents.rows["kind"].tolist()]
    more = [
        {
            name: value
            for name, value in (("revision", revision), ("retracted", gone), ("source", found and "discovered"))
            if value
        }
        for revision, gone, found in incidents.rows[["revision", "retracted", "discovered"]].tolist()
    ]
    rows = zip(ids, times, incidents.lon.tolist(), incidents.lat.tolist(), types, more, strict=True)
    values = (
        json.dumps({"id": id_, "region": region, "time": time, "lon": lon, "lat": lat, "type": kind} | rest).encode()
        for id_, time, lon, lat, kind, rest in rows
    )
    cluster.write(cluster.connection.incidents, ((region.encode(), value) for value in values))
