"""The table of products, and the fields that each release added to their messages."""

import json
from pathlib import Path

import pytest

from examples.product import Total, make_total
from nearcast import NearcastError
from nearcast.service.settings import load_settings
from nearcast.streams.messages import Outlook
from nearcast.streams.state import publishing
from nearcast.streams.state.products.table import PRODUCTS, Product
from tests.support import town
from tests.support.log import Log

FORMATS = Path(__file__).parents[2] / "formats"


def test_no_two_products_share_a_name_or_a_class_of_message():
    assert (
        len({product.name for product in PRODUCTS}) == len({product.message for product in PRODUCTS}) == len(PRODUCTS)
    )


def test_a_checkpoint_from_before_a_product_opens_and_goes_on_with_it(monkeypatch):
    first, both = town.feed(3), town.feed(12)
    log = Log(horizons=(8,)).release(town.model()).send(first)
    stored = log.shard.to_bytes()
    monkeypatch.setattr(publishing, "PRODUCTS", [*PRODUCTS, Product("totals", Total, make_total)])
    log.shard = type(log.shard).from_bytes(stored, log.policy, log.fetch)
    target = log.region.targets["burglary"]
    assert target.latest(Total) == []
    assert [json.loads(outlook.encode()) for outlook in target.latest(Outlook)] == log.outlooks[-1:]
    target = log.send(both[len(first) :]).restart().region.targets["burglary"]
    assert [total.expected for total in target.latest(Total)] == [log.forecasts[-1]["expected_total"]]


def names_in(tree, path=""):
    if isinstance(tree, list):
        return {name for entry in tree for name in names_in(entry, path)}
    if isinstance(tree, dict):
        return {path} | {name for key, value in tree.items() for name in names_in(value, f"{path}/{key}")}
    return {path}


@pytest.mark.parametrize(("folder", "release"), [("v1", (0, 1)), ("v2", (0, 2))])
def test_a_message_as_released_has_exactly_the_fields_that_the_release_wrote(folder, release):
    """A failure means that a new field lacks its mark `AddedIn`."""
    released = json.loads((FORMATS / folder / "output.json").read_text())
    for message, stored in zip((PRODUCTS[0].message, PRODUCTS[2].message), released, strict=True):
        today = message.model_validate(stored)
        assert names_in(json.loads(today.encode(release))) == names_in(stored)


def test_the_setting_per_beat_is_read_under_its_earlier_name_too(tmp_path, monkeypatch):
    (tmp_path / "a.toml").write_text("beat_top_n = 7")
    assert load_settings(tmp_path / "a.toml").policy.per_beat == 7
    assert load_settings(tmp_path / "a.toml", per_beat=2).policy.per_beat == 2
    monkeypatch.setenv("NEARCAST_PER_BEAT", "4")
    monkeypatch.setenv("NEARCAST_BEAT_TOP_N", "5")
    with pytest.raises(NearcastError, match="differ in the environment"):
        load_settings()
