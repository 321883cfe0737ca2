"""The stored form of a model, and its migrations. The tree holds the model's `id` and the `model` itself."""

from typing import Any

from nearcast.model.compiled.calendar import Calendar
from nearcast.model.compiled.definition import FitSummary, Layer, Level, Model
from nearcast.model.compiled.schema import INCIDENTS, Format, Many, OrNone, Schema, widened_rows
from nearcast.model.data.grid import Grid
from nearcast.model.data.places import Places
from nearcast.model.data.screen import Screen

_GRID = Schema(Grid, ("cell_m", "lon_edges", "lat_edges", "mask", "outline"))
_CALENDAR = Schema(Calendar, ("timezone", "factors", "dates_only", "report_delay_s", "holidays", "holiday_weekday"))
_LAYER = Schema(Layer, ("weights", "decay_days", "rate", "takes", "reads", "factor"))
_LEVEL = Schema(Level, ("constant", "decays_days", "weights", "slots", "usual_inputs", "usual_rates", "silent_days"))
_SCREEN = Schema(Screen, ("counts_discovered", "excluded_types", "groups"))
_PLACES = Schema(Places, ("cells", "names"))
_SUMMARY = Schema(
    FitSummary,
    (
        "converged",
        "iterations",
        "incidents",
        "log_likelihood",
        "parameters",
        "type_shares",
        "intervals",
        "aic",
        "explosive",
        "serving_error",
    ),
)
MODEL = Schema(
    Model,
    (
        "name",
        "target",
        "grid",
        "calendar",
        "background",
        "stencils",
        "layers",
        "history",
        "start",
        "end",
        "fit",
        "powers",
        "level",
        "calendar_on_layers",
        "recipe",
        "screen",
        "places",
    ),
    parts={
        "grid": _GRID,
        "calendar": _CALENDAR,
        "stencils": Many(),
        "layers": Many(_LAYER),
        "history": INCIDENTS,
        "fit": _SUMMARY,
        "powers": Many(),
        "level": OrNone(_LEVEL),
        "screen": _SCREEN,
        "places": _PLACES,
    },
)


def _to_version_2(tree: Any) -> None:
    """Widen the revisions in the model's history from 32 bits to 64."""
    history = tree["model"]["history"]
    history["rows"] = widened_rows(history["rows"])
    tree["model"]["places"] = _PLACES.write(Places())


MODEL_FILE = Format("model", migrations=(_to_version_2,))
