"""Publishes forecasts of counts by area. Their topic is made on first use, as most deployments have none."""

from nearcast.model.errors import NearcastError
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.messages import AreaForecast
from nearcast.streams.state.records import MAX_RECORD_BYTES


def publish_area_forecast(cluster: Cluster, forecast: AreaForecast) -> None:
    if len(value := forecast.encode()) > MAX_RECORD_BYTES:
        raise NearcastError(
            f"The forecast takes {len(value):,} bytes, and a message may have {MAX_RECORD_BYTES:,}. Shorten the areas' "
            "names, or write it to a file with --forecast."
        )
    cluster.ensure(cluster.connection.lattice)
    cluster.write(cluster.connection.lattice, [(forecast.key, value)])
