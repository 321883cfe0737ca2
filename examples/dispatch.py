"""A dispatch consumer: prints where to send units each hour.

python examples/dispatch.py 127.0.0.1:9092 [PREFIX]
"""

import json
import sys

from kafka import KafkaConsumer


def main(broker: str, prefix: str = "nearcast") -> None:
    consumer = KafkaConsumer(f"{prefix}.forecasts", bootstrap_servers=broker, auto_offset_reset="earliest")
    latest: dict[tuple[str, str], str] = {}
    for record in consumer:
        forecast = json.loads(record.value)
        series = forecast["region"], forecast["target"]
        # After a fault, a worker may send earlier hours again. The times are UTC, so they sort as text.
        if forecast["schema"] != 1 or forecast["start"] <= latest.get(series, ""):
            continue
        latest[series] = forecast["start"]
        places = "; ".join(f"{c['lat']:.5f},{c['lon']:.5f} ({c['probability']:.2%})" for c in forecast["cells"][:3])
        print(forecast["start"], *series, "STALE" if forecast["stale"] else "fresh", places, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
