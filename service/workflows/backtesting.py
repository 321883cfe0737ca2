"""`nearcast.backtest`."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.model.evaluate import backtest as scoring
from nearcast.model.evaluate.scores import Backtest
from nearcast.model.products.lists import DEFAULT_TOP
from nearcast.model.products.targets import Targets
from nearcast.service.durations import HowLong, duration, horizon_hours
from nearcast.service.moments import When, moment
from nearcast.service.workflows.arguments import ModelOrPath, check_weights, incidents_source, models_of, weights_of
from nearcast.service.workflows.geography import list_choices, rules_on, streets_of, unit_choice
from nearcast.service.workflows.reader import IncidentReader, Reading
from nearcast.service.workflows.user_log import UserLog


def backtest(
    model: ModelOrPath | Sequence[ModelOrPath],
    incidents: Any,
    *,
    start: When | None = None,
    end: When | None = None,
    report_delay: HowLong = "0h",
    horizon: HowLong = "1h",
    coverage: float | Sequence[float] | None = None,
    top: int = DEFAULT_TOP,
    unit: str = "cell",
    radius: float | None = None,
    sites: Any = None,
    length: float | None = None,
    resolution: int | None = None,
    weights: Any = None,
    streets: Any = None,
    street_field: str | None = None,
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
        model: A model, or the path of its file. Give a list of models on one grid for one list of several targets.
        incidents: A table from `read_incidents`, or anything that it can read. It may overlap the fit.
        start: The first time to score, as text, a date or a datetime. A time without an offset is local. The default
            is the end of the fit.
        end: The time to stop before, likewise. The default is the end of the incidents.
        report_delay: How long each incident is held back from the forecasts, such as "24h" or a timedelta.
        horizon: The length of each forecast, such as "8h".
        coverage: The percentage of the cells at which the ranking is scored, or several. The default is 1, 5, 10
            and 20.
        top: How many places are on the list that people are given. The verdict judges that list first.
        unit: What each place is: "cell", "zone" (a disc), "street" (a block or a stretch), "h3" (a hexagon) or "beat".
        radius: Of a zone, in metres. The default is 160. Zones with a large radius are posts.
        sites: The only points on which a zone may be centred, as a path or a frame with `name`, `lon` and `lat`.
        length: The longest stretch of street, in metres. Without it, each street unit is one block.
        resolution: Of the H3 hexagons. The default is 9, which is about 350 m across.
        weights: What an incident of each target counts for, as a mapping or a file with `type` and `weight`.
        streets: Named street lines for the unit "street", as a path or a GeoDataFrame.
        street_field: The property that names each street, if it cannot be told.
        beats: Polygons for `per_beat` or the unit "beat", as a path or a GeoDataFrame.
        name_field: The property that names each beat, if it cannot be told.
        per_beat: How many places each of the `beats` lists. With it, `top` is not used.
        exclusions: Polygons in which nothing is listed or ranked, for the model and the simple maps alike.
        timezone: The zone of the incidents' times and of `start` and `end`, if it is not the model's.
        quiet: Whether to leave out the account, on standard error, of what was read.
        **reading: The keywords of `read_incidents`.

    Returns:
        The scores. They print as a verdict and some tables. Their `verdict` is a list of sentences, and their
        `table` is a polars frame. `the_list` has the list's size, how true its expected counts were, and the hit rate
        of one fixed list. `demand` has the error of the region's counts by hour, by 8 hours and by day, and the share
        of them that lay inside their ranges.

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
    places = unit_choice(unit, radius, sites, length, resolution)
    choices = list_choices(top, per_beat, beats, name_field, exclusions, streets_of(streets, street_field), places)
    weight_of = weights_of(weights)
    coverages = tuple(percent / 100 for percent in percents) or scoring.COVERAGES
    models = Targets.of(models_of(model)).models
    zone = timezone or models[0].calendar.timezone
    first = moment(start, zone)
    last = moment(end, zone)
    delay_s = duration(report_delay)
    hours = horizon_hours(horizon)
    rules = rules_on(Targets(models), choices, user_log)
    file = reader.read_for(models[0], incidents_source(incidents), zone)
    known_types = {*file.incidents.types, *(name for each in models for name in each.types)}
    check_weights(weight_of, [each.target for each in models], known_types, user_log)
    targets = Targets.of(models, weight_of)
    with user_log.progress() as progress:
        return scoring.backtest(targets, file.incidents, first, last, delay_s, coverages, hours, progress, rules)
