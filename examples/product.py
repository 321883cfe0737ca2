"""A toy product: how many target incidents the whole region expects in each hour.

To publish it, copy this file into streams/state/products/, and add this row to the table in table.py:

    Product("totals", Total, make_total),
"""

from collections.abc import Iterator

from nearcast.model.data.arrays import rounded
from nearcast.streams.messages import Hourly
from nearcast.streams.state.products.product import Hour


class Total(Hourly):
    """On `PREFIX.totals`."""

    expected: float


def make_total(hour: Hour) -> Iterator[Total]:
    yield Total(**hour.header(), expected=rounded(hour.surface.expected.sum()))
