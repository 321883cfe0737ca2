"""The stored form of a checkpoint, and its migrations.

The tree is what `Shard.to_bytes` writes. Each part of the state writes its own branch in its method `snapshot`, under
names that are spelt out there. tests/formats holds the whole shape against the stored samples.
"""

from typing import Any

import numpy as np

from nearcast.model.compiled.schema import Format, OrNone, Schema, widened_rows
from nearcast.model.data.areas import Areas
from nearcast.streams.state.marks import Mark

LAST_RECORD = OrNone(Schema(Mark, ("offset", "digest")))


def _to_version_2(tree: Any) -> None:
    """Version 1 had no proof of its log, held no reports back for a tick, and knew no erasure, streets or guards."""
    tree |= {"log_id": None, "last": None, "erased_to": 0}
    for region in tree["regions"]:
        region |= {"held": [], "interrupted": []}
        region["areas"]["streets"] = Areas().stored()
        for engine in (target[name] for target in region["targets"] for name in ("engine", "baseline")):
            engine |= {"events": None, "turnover": None}
            if engine["level"] is not None:
                engine["level"]["target_tallies"] = np.zeros_like(engine["level"]["tallies"])
        reports = region["ledger"]["reports"]
        reports["rows"] = widened_rows(reports["rows"])


CHECKPOINT = Format("checkpoint", migrations=(_to_version_2,))
