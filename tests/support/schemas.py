"""The topics' JSON Schemas. `python -m tests.support.schemas` writes them to docs/schemas."""

import json
from pathlib import Path

from pydantic import TypeAdapter

from nearcast.streams.messages import AreaForecast, Incident, Rejected
from nearcast.streams.state.products.table import PRODUCTS

FOLDER = Path(__file__).parents[2] / "docs" / "schemas"
TOPICS = {
    "incidents": Incident,
    **{product.name: product.message for product in PRODUCTS},
    "lattice": AreaForecast,
    "rejected": Rejected,
}


def schema_of(topic):
    schema = TypeAdapter(TOPICS[topic]).json_schema(mode="validation" if topic == "incidents" else "serialization")
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


if __name__ == "__main__":
    for name in TOPICS:
        (FOLDER / f"{name}.json").write_text(json.dumps(schema_of(name), indent=2) + "\n")
