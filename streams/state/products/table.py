"""The table of products. The topics, the ACLs, the routes, the schemas and the checkpoint's entries follow from it."""

from nearcast.streams.messages import Calibration, Clusters, Demand, Forecast, Listing, Outlook
from nearcast.streams.state.products.calibration import make_calibration
from nearcast.streams.state.products.clusters import make_clusters
from nearcast.streams.state.products.demand import make_demand
from nearcast.streams.state.products.forecasts import make_forecast, make_outlooks
from nearcast.streams.state.products.product import Product

LISTS = Product("lists", Listing, None, optional=True)
PRODUCTS = [
    Product("forecasts", Forecast, make_forecast, deferred=False, stored_alone_as="forecast"),
    Product("outlooks", Outlook, make_outlooks, is_on=lambda policy: bool(policy.horizons)),
    Product("calibration", Calibration, make_calibration, deferred=False, stored_alone_as="calibration"),
    LISTS,
    Product("demand", Demand, make_demand, is_on=lambda policy: bool(policy.demand_days), optional=True),
    Product(
        "clusters", Clusters, make_clusters, is_on=lambda policy: bool(policy.cluster_recurrence_days), optional=True
    ),
]
