"""Models and scores, as text and as JSON."""

from dataclasses import asdict
from typing import Any

from rich import box
from rich.table import Table

from nearcast.model.compiled.definition import Model
from nearcast.model.data.times import rfc3339
from nearcast.model.evaluate.diagnostics.structure import parameters
from nearcast.model.evaluate.scores import Backtest


def model_json(model: Model) -> dict[str, Any]:
    """Describe a model as `nearcast inspect --json` prints it."""
    return {
        "id": model.id,
        "model": model.name,
        "target": model.target,
        "timezone": model.calendar.timezone,
        "start": rfc3339(model.start if model.old_counts is None else model.old_counts.start),
        "single_incidents_from": rfc3339(model.start),
        "end": rfc3339(model.end),
        "cell_size_m": model.grid.cell_m,
        "cells": len(model.grid),
        "incidents": model.fit.incidents,
        "converged": model.fit.converged,
        "iterations": model.fit.iterations,
        "log_likelihood": model.fit.log_likelihood,
        "aic": model.fit.aic,
        "explosive": model.fit.explosive,
        "serving_error": model.fit.serving_error,
        "options": model.recipe.get("options", {}),
        "counts_discovered": model.screen.counts_discovered,
        "excluded_types": model.screen.excluded_types,
        "type_map": model.screen.groups,
        "excluded_points": model.screen.excluded_points,
        "findings": list(map(asdict, model.findings)),
        "delays": _delays(model),
        "type_shares": model.fit.type_shares,
        "parameters": parameters(model),
    }


def _delays(model: Model) -> dict[str, Any] | None:
    """For each type, the share that is reported by the end of the hour that follows its own by each lag."""
    if (delays := model.delays) is None:
        return None
    shares = delays.shares.astype(float).mean(1).round(4).tolist()
    return {"lags_hours": delays.lags_hours.tolist(), "shares": dict(zip(model.types, shares, strict=True))}


def backtest_tables(result: Backtest) -> list[Table]:
    tables = []
    for header, *rows in result.printed_tables():
        table = Table(*header, box=box.SIMPLE, pad_edge=False)
        for row in rows:
            table.add_row(*row)
        tables.append(table)
    return tables
