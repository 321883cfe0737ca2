"""`nearcast.backtest`."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.model.evaluate import backtest as scoring
from nearcast.model.evaluate.scores import Backtest
from nearcast.model.products.lists import DEFAULT_TOP
from nearcast.service.durations import HowLong, duration, horizon_hours
from nearcast.service.moments import When, moment
from nearcast.service.workflows.arguments import ModelOrPath, incidents_source, model_of
from nearcast.service.workflows.geography import list_choices, rules_on
from nearcast.service.workflows.reader import IncidentReader, Reading
from nearcast.service.workflows.user_log import UserLog


def backtest(
    model: ModelOrPath,
    incidents: Any,
    *,
    start: When | None = None,
    end: When | None = None,
    report_delay: HowLong = "0h",
    horizon: HowLong = "1h",
    coverage: float | Sequence[float] | None = None,
    top: int = DEFAULT_TOP,
    beats: Any = None,
    name_field: str | None = None,
    per_beat: int | None = None,
    exclusions: Any = None,
    timezone: str | None = None,
    quiet: bool = False,
    **reading: Unpack[Reading],
) -> Backtest:
    """Score a model on the incidents after its fit, beside five simple maps.

    It walks forward through time, and each forecast uses only the incidents from before it. The list that it
    scores is the one that `forecast` gives with the same choices.

    Args:
        model: A model, or the path of its file.
        incidents: A table from `read_incidents`, or anything that it can read. It may overlap the fit.
        start: The first time to score, as text, a date or a datetime. A time without an offset is local. The default
            is the end of the fit.
        end: The time to stop before, likewise. The default is the end of the incidents.
        report_delay: How long each incident is held back from the forecasts, such as "24h" or a timedelta.
        horizon: The length of each forecast, such as "8h".
        coverage: The percentage of the cells at which the ranking is scored, or several. The default is 1, 5, 10
            and 20.
        top: How many cells are on the list that people are given. The verdict judges that list first.
        beats: Polygons of beats or districts for `per_beat`, as a path or a GeoDataFrame.
        name_field: The property that names each beat, if it cannot be told.
        per_beat: How many cells each of the `beats` lists. With it, `top` is not used.
        exclusions: Polygons in which no cell is listed or ranked, for the model and the simple maps alike.
        timezone: The zone of the incidents' times and of `start` and `end`, if it is not the model's.
        quiet: Whether to leave out the account, on standard error, of what was read.
        **reading: The keywords of `read_incidents`.

    Returns:
        The scores. They print as a verdict and two tables. Their `verdict` is a list of sentences, and their
        `table` is a polars frame.

    Example:
        >>> scores = nearcast.backtest(model, incidents, end="2016-03-24")
        >>> scores.table["forecast"].unique(maintain_order=True).to_list()
        ['default', 'cell counts', 'kernel density', 'prospective map', 'counts, then density', 'all-type counts']
    """
    user_log = UserLog(quiet)
    reader = IncidentReader.of(reading, user_log)
    percents = [] if coverage is None else np.atleast_1d(coverage).tolist()
    if not all(isinstance(percent, int | float) and 0 < percent <= 100 for percent in percents):
        raise NearcastError(Parameter("coverage"), " is a percentage of the cells. Give more than 0 and at most 100.")
    if top is None:
        raise NearcastError(Parameter("top"), " is a number of cells, and not None. Give 1 or more.")
    choices = list_choices(top, per_beat, beats, name_field, exclusions)
    coverages = tuple(percent / 100 for percent in percents) or scoring.COVERAGES
    model = model_of(model)
    zone = timezone or model.calendar.timezone
    first = moment(start, zone)
    last = moment(end, zone)
    delay_s = duration(report_delay)
    hours = horizon_hours(horizon)
    rules = rules_on(model.grid, choices, user_log)
    file = reader.read_for(model, incidents_source(incidents), zone)
    with user_log.progress() as progress:
        return scoring.backtest(model, file.incidents, first, last, delay_s, coverages, hours, progress, rules)
