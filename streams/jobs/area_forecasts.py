"""Publishes forecasts of counts by area. Their topic is made on first use, as most deployments have none."""

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.broker.topics.creation import create_missing
from nearcast.streams.broker.topics.plan import TopicPlan
from nearcast.streams.messages import AreaForecast


def publish_area_forecast(cluster: Cluster, forecast: AreaForecast) -> None:
    topic = cluster.connection.lattice
    create_missing(cluster, [TopicPlan(topic)])
    if len(value := forecast.encode()) > cluster.room(topic):
        raise NearcastError(
            f"The forecast takes {len(value):,} bytes, and a message may have {cluster.room(topic):,}. Shorten the "
            "areas' names, or write it to a file with ",
            Parameter("forecast"),
            ".",
        )
    cluster.write(topic, [(forecast.key, value)])
