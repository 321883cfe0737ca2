"""A lattice fit for people, and its forecast as a file or a message."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import shapely
from rich import box
from rich.table import Column, Table
from shapely.geometry import mapping

from nearcast.model.compiled.model_file import write_whole
from nearcast.model.data.arrays import Rows
from nearcast.model.evaluate.scores import Estimate, with_interval
from nearcast.model.lattice.forecast import Outlook, Score
from nearcast.model.lattice.inference.sampler import LEAST_ESS, MOST_R_HAT
from nearcast.service.output.tables import write_table
from nearcast.streams.messages import RankedArea

_NEGLIGIBLE_ETA = 0.01


def _table(*heads: str) -> Table:
    return Table(Column(heads[0], no_wrap=True), *heads[1:], box=box.SIMPLE, pad_edge=False)


def _shown(estimate: dict[str, float]) -> str:
    return with_interval(Estimate(**estimate), ".3g")


def fit_text(found: dict[str, Any]) -> Iterator[str | Table]:
    mixing = found["sampler"]
    fresh = found["checks_with_new_field"]
    yield (
        f"{found['model']} by {found['method']}, on {found['incidents']:,} incidents in {found['areas']:,} areas and "
        f"{found['periods']:,} periods. Intervals are 95%."
    )
    table = _table("Parameter", "Estimate", *(("R-hat", "Effective draws") if mixing else ()))
    for name, estimate in found["parameters"].items():
        table.add_row(
            name, _shown(estimate), *((f"{mixing.r_hat[name]:.3f}", f"{mixing.ess[name]:,.0f}") if mixing else ())
        )
    yield table
    if mixing:
        yield f"{mixing.chains} chains of {mixing.draws:,} draws had {mixing.divergences} divergences."
    if not found["converged"]:
        wanted = (
            f"R-hat should be at most {MOST_R_HAT}, with {LEAST_ESS} effective draws and no divergence. Raise --draws"
        )
        yield f"WARNING: the fit has not converged. {wanted if mixing else 'Try --method nuts'}, or simplify the model."
    if other := found["other_start"]:
        yield (
            f"With --start {other['start']}, η is {_shown(other['parameters']['eta'])} and κ is "
            f"{_shown(other['parameters']['kappa'])}, and the log evidence changes by "
            f"{other['log_evidence_gain']:+,.1f}."
        )
    table = _table("Check", "Observed", "Replicates", "p", *(["p, new field"] if fresh else []))
    for name, check in found["checks"].items():
        verdicts = [f"{c.p_value:.2f}" + " rejects" * c.rejects for c in (check, (fresh or {}).get(name)) if c]
        table.add_row(name, f"{check.observed:.5g}", f"{check.low:.4g} to {check.high:.4g}", *verdicts)
    yield table


def backtest_table(scores: list[Score]) -> Table:
    table = _table("Backtest", "RMSE", "MAE", "Log score", "In top 10%", "In range")
    for s in scores:
        shares = ("–" if share is None else f"{share:.1%}" for share in (s.top_share, s.coverage))
        table.add_row(s.forecast, f"{s.rmse:.3f}", f"{s.mae:.3f}", f"{s.log_score:.3f}", *shares)
    return table


def verdict(plain: dict[str, Any], spatial: dict[str, Any]) -> str:
    """From the fits without and with a spatial field. The prior keeps η above zero, so a small one stands for none."""
    before = plain["parameters"]["eta"]
    after = spatial["parameters"]["eta"]
    lowest = min(after["low"], spatial["other_start"]["parameters"]["eta"]["low"])
    said = f"Self-excitation η is {_shown(before)} without a spatial field, and {_shown(after)} with one. "
    if not (plain["converged"] and spatial["converged"]):
        return said + "A fit has not converged, so draw no conclusion yet."
    if lowest < _NEGLIGIBLE_ETA:
        return said + "What remains cannot be told from none."
    if after["high"] < before["low"]:
        return said + f"Differences between areas explain {1 - after['estimate'] / before['estimate']:.0%} of it."
    return said + "Differences between areas do not explain it."


def ranked(areas: tuple[str, ...], outlook: Outlook) -> list[RankedArea]:
    return [
        RankedArea(
            rank=rank,
            area=areas[i],
            expected=float(f"{outlook.expected[i]:.5g}"),
            low=int(outlook.low[i]),
            high=int(outlook.high[i]),
            probability=float(f"{outlook.probability[i]:.5g}"),
        )
        for rank, i in enumerate(np.argsort(-outlook.expected, kind="stable").tolist(), 1)
    ]


def is_geojson(path: Path) -> bool:
    return path.suffix.lower() in (".geojson", ".json")


def write_forecast(path: Path, period: str, rows: list[RankedArea], polygons: dict[str, Any]) -> None:
    records = [{"period": period} | row.model_dump() for row in rows]
    if not is_geojson(path):
        write_table(path, pl.DataFrame(records))
        return
    shapes: Rows = shapely.orient_polygons(np.array([polygons[row.area] for row in rows]))
    features = [
        {"type": "Feature", "geometry": mapping(s), "properties": r} for s, r in zip(shapes, records, strict=True)
    ]
    write_whole(path, json.dumps({"type": "FeatureCollection", "features": features}).encode())
