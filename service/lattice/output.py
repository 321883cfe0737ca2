"""A lattice fit as text and tables, and its forecast as a file or a message."""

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

from nearcast.model.data.arrays import Rows
from nearcast.model.data.files import write_whole
from nearcast.model.evaluate.scores import Estimate, with_interval
from nearcast.model.lattice.checks import Check
from nearcast.model.lattice.forecast import PeriodForecast, Score
from nearcast.model.lattice.inference.sampler import LEAST_ESS, MOST_R_HAT, Mixing
from nearcast.service.output.tables import write_table
from nearcast.streams.messages import RankedArea

_NEGLIGIBLE_ETA = 0.01


def _table(*heads: str) -> Table:
    return Table(Column(heads[0], no_wrap=True), *heads[1:], box=box.SIMPLE, pad_edge=False)


def _shown(estimate: dict[str, float]) -> str:
    """An estimate and its interval, to three significant digits."""
    return with_interval(Estimate(**estimate), ".3g")


def _parameter_table(parameters: dict[str, dict[str, float]], mixing: Mixing | None) -> Table:
    sampler_heads = ["R-hat", "Effective draws"] if mixing else []
    table = _table("Parameter", "Estimate", *sampler_heads)
    for name, estimate in parameters.items():
        diagnostics = [f"{mixing.r_hat[name]:.3f}", f"{mixing.ess[name]:,.0f}"] if mixing else []
        table.add_row(name, _shown(estimate), *diagnostics)
    return table


def _p_value_text(check: Check) -> str:
    return f"{check.p_value:.2f} rejects" if check.rejects else f"{check.p_value:.2f}"


def _check_table(checks: dict[str, Check], with_new_field: dict[str, Check]) -> Table:
    p_value_heads = ["p", "p, new field"] if with_new_field else ["p"]
    table = _table("Check", "Observed", "Replicates", *p_value_heads)
    for name, check in checks.items():
        p_values = [_p_value_text(check)]
        if name in with_new_field:
            p_values.append(_p_value_text(with_new_field[name]))
        table.add_row(name, f"{check.observed:.5g}", f"{check.low:.4g} to {check.high:.4g}", *p_values)
    return table


def fit_text(found: dict[str, Any]) -> Iterator[str | Table]:
    """The lines and tables to print for a report from `analyse`."""
    mixing = found["sampler"]
    yield (
        f"{found['model']} by {found['method']}, on {found['incidents']:,} incidents in {found['areas']:,} areas and "
        f"{found['periods']:,} periods. Intervals are 95%."
    )
    yield _parameter_table(found["parameters"], mixing)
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
    yield _check_table(found["checks"], found["checks_with_new_field"] or {})


def backtest_table(scores: list[Score]) -> Table:
    table = _table("Backtest", "RMSE", "MAE", "Log score", "In top 10%", "In range")
    for score in scores:
        shares = ("–" if share is None else f"{share:.1%}" for share in (score.top_share, score.coverage))
        table.add_row(score.forecast, f"{score.rmse:.3f}", f"{score.mae:.3f}", f"{score.log_score:.3f}", *shares)
    return table


def verdict(plain: dict[str, Any], spatial: dict[str, Any]) -> str:
    """Says how much of the self-excitation η a spatial field explains, from the reports of fits without and with
    one.

    The prior keeps η above zero, so an interval that reaches a negligible η, under either start, is read as none.
    """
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


def ranked(areas: tuple[str, ...], forecast: PeriodForecast) -> list[RankedArea]:
    """The forecast of each area, from the highest expected count down."""
    return [
        RankedArea(
            rank=rank,
            area=areas[i],
            expected=float(f"{forecast.expected[i]:.5g}"),
            low=int(forecast.low[i]),
            high=int(forecast.high[i]),
            probability=float(f"{forecast.probability[i]:.5g}"),
        )
        for rank, i in enumerate(np.argsort(-forecast.expected, kind="stable").tolist(), 1)
    ]


def is_geojson(path: Path) -> bool:
    return path.suffix.lower() in (".geojson", ".json")


def write_forecast(path: Path, period: str, rows: list[RankedArea], polygons: dict[str, Any]) -> None:
    """Writes the ranked areas as GeoJSON if the file's suffix asks for it, and otherwise as a table."""
    records = [{"period": period} | row.model_dump() for row in rows]
    if not is_geojson(path):
        write_table(path, pl.DataFrame(records))
        return
    shapes: Rows = shapely.orient_polygons(np.array([polygons[row.area] for row in rows]))
    features = [
        {"type": "Feature", "geometry": mapping(shape), "properties": record}
        for shape, record in zip(shapes, records, strict=True)
    ]
    write_whole(path, json.dumps({"type": "FeatureCollection", "features": features}).encode())
