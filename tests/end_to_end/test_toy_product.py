"""One file and one row of the table give a product its topic, rights, schema, route and place in checkpoints."""

import json
import subprocess
import sys
from pathlib import Path

import jsonschema

from tests.support import town
from tests.support.stack import wait_for

ROOT = Path(__file__).parents[2]
# The row is added before anything has read the table, just as if it stood in table.py.
WITH_THE_ROW = f"""
import sys
sys.path.append({str(ROOT)!r})
from examples.product import Total, make_total
from nearcast.streams.state.products.table import PRODUCTS, Product
PRODUCTS.append(Product("totals", Total, make_total))
"""
COMMAND = WITH_THE_ROW + "from nearcast.service.cli import main; main()"
DESCRIBE = (
    WITH_THE_ROW
    + """
import json
from nearcast.service.output.topic_request import as_json
from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.topics.plan import UserRole
from tests.support.schemas import schema_of
print(json.dumps(as_json(Connection("", "p"), dict.fromkeys(UserRole, "")) | {"schema": schema_of("totals")}))
"""
)


def test_a_toy_product_has_its_topic_schema_and_route(stack):
    described = json.loads(subprocess.check_output([sys.executable, "-c", DESCRIBE]))
    assert "p.totals" in [topic["name"] for topic in described["topics"]]
    assert [(acl["role"], acl["operations"]) for acl in described["acls"] if acl["name"] == "p.totals"] == [
        ("worker", ["Write"])
    ]

    feed = town.feed(5)
    hours = town.hours_in(feed)
    stack.publish(town.model(), "town")
    stack.send("town", feed)
    stack.program = [sys.executable, "-c", COMMAND]
    worker = stack.serve("--clock", "event")
    forecasts = stack.forecasts(hours)
    totals = stack.hourly(stack.topics.topic_of("totals"), hours)
    assert [total["expected"] for total in totals] == [forecast["expected_total"] for forecast in forecasts]
    jsonschema.validate(totals[0], described["schema"])
    assert "/v1/regions/{region}/latest/totals" in worker.json("/openapi.json")["paths"]
    for product, published in (("totals", totals), ("forecasts", forecasts)):
        assert worker.json(f"/v1/regions/town/latest/{product}") == {"messages": published[-1:]}

    assert worker.stop() == 0
    worker = stack.serve("--clock", "event")
    wait_for(lambda: worker.get("/v1/regions/town/latest/totals")[0] == 200, "the region")
    assert worker.json("/v1/regions/town/latest/totals") == {"messages": totals[-1:]}
    assert len(stack.messages(stack.topics.topic_of("totals"))) == hours, "it came from the checkpoint, not a replay"
