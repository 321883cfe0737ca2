"""Models and scores, as text and as JSON."""

from typing import Any

from rich import box
from rich.table import Table

from nearcast.model.compiled.definition import Model
from nearcast.model.data.times import rfc3339
from nearcast.model.evaluate.backtest import Backtest, Estimate
from nearcast.model.evaluate.diagnostics.structure import parameters

_WORTH_NAMING = 0.01


def model_json(model: Model) -> dict[str, Any]:
    return {
        "id": model.id,
        "model": model.name,
        "target": model.target,
        "timezone": model.calendar.timezone,
        "start": rfc3339(model.start),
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
        "type_shares": model.fit.type_shares,
        "parameters": parameters(model),
    }


def model_lines(model: Model) -> list[str]:
    fit = model.fit
    leans = [f"{name} {share:.0%}" for name, share in fit.type_shares.items() if share >= _WORTH_NAMING]
    lines = [
        f"Model {model.id} ({model.name}) forecasts {model.target} "
        f"in {len(model.grid):,} cells of {model.grid.cell_m:g} m.",
        f"Fitted on {fit.incidents:,} of them from {rfc3339(model.start)} to {rfc3339(model.end)}.",
        f"EM {'converged' if fit.converged else 'DID NOT CONVERGE'} in {fit.iterations} iterations; "
        f"log-likelihood {fit.log_likelihood:,.1f}.",
        f"It leans on: {', '.join(leans) or 'its background alone'}.",
    ]
    if model.screen.excluded_types:
        lines.append(f"It never learns from: {', '.join(model.screen.excluded_types)}.")
    if model.screen.counts_discovered:
        lines.append("WARNING: it learns from what patrols discover, so it can send them back to where they were.")
    if fit.aic is not None:
        lines.append(f"AIC {fit.aic:,.1f}.")
    if fit.serving_error is not None:
        lines.append(
            f"Its trigger is served as {len(model.layers)} exponentials, which mistime {fit.serving_error:.1%} of it."
        )
    if fit.fault:
        lines.append(f"WARNING: the fit {fit.fault}. It cannot be published.")
    if model.calendar.dates_only:
        lines.append("The incidents have dates but no times, so the forecasts have no daily cycle.")
    return lines


def with_interval(value: Estimate | None, form: str, scale: float = 1) -> str:
    if value is None:
        return "–"
    text = format(scale * value.estimate, form)
    if value.low is None or value.high is None:
        return text
    return f"{text} ({scale * value.low:{form}} to {scale * value.high:{form}})"


def backtest_tables(result: Backtest) -> list[Table]:
    ranks = Table("Forecast", "Top", "Hit %", "Over counts", "PAI", "PEI", box=box.SIMPLE, pad_edge=False)
    levels = Table("Forecast", "Gain, nats per incident", "Observed ÷ expected", box=box.SIMPLE, pad_edge=False)
    for scores in result.scores:
        for at in scores.coverages:
            ranks.add_row(
                scores.forecast,
                f"{100 * at.coverage:g}%",
                with_interval(at.hit_rate, ".1f", 100),
                with_interval(at.hit_rate_over_cell_counts, "+.1f", 100),
                with_interval(at.pai, ".1f"),
                with_interval(at.pei, ".2f"),
            )
        levels.add_row(
            scores.forecast,
            with_interval(scores.gain_nats_per_incident, ".3f"),
            with_interval(scores.observed_over_expected, ".3f"),
        )
    return [ranks, levels]
