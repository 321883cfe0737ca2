"""How a list would have done lately, beside the list that plain counts give by the same method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import bdtr

from nearcast.model.compiled.definition import Model
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.evaluate.series import Forecasting, Series
from nearcast.model.evaluate.simple_maps import CountMap
from nearcast.model.evaluate.verdict import a_fixed_list_does_as_well, does_as_well
from nearcast.model.evaluate.walk import Detail, Walk, beside_its_rivals, walk_through
from nearcast.model.products.lists import ListRules
from nearcast.model.products.targets import Targets
from nearcast.model.products.units.kinds import Unit

TRIAL_S = 28 * DAY
_CHANCE = 0.05
# Covering is slow, so a trial of zones for short periods tries a sample of about this many.
_MOST_LISTS_OF_ZONES = 100


@dataclass(frozen=True)
class TrackRecord:
    """Of the target incidents from `start` to `end`: how many fell in the model's lists, and in those by counts.

    `hits_alone` counts those that only the model's lists caught, and `fixed_hits` those in one list that never changed.
    One period in `every` was tried. It is `in_sample` if a fit saw some of them.
    """

    start: int
    end: int
    every: int
    incidents: int
    hits: int
    counts_hits: int
    hits_alone: int
    fixed_hits: int
    fixed_does_as_well: bool
    counts_do_as_well: bool
    in_sample: bool

    @property
    def beyond_chance(self) -> bool:
        """By a two-sided sign test on the incidents that just one of the two lists caught."""
        counts_alone = self.counts_hits - (self.hits - self.hits_alone)
        discordant = self.hits_alone + counts_alone
        return bool(discordant and 2 * bdtr(min(self.hits_alone, counts_alone), discordant, 0.5) < _CHANCE)


def track_record(
    targets: Targets,
    facts: Sequence[Incidents],
    start: int,
    end: int,
    hours: int,
    rules: ListRules,
    progress: Progress = silent,
) -> TrackRecord:
    """Draw up both lists for each whole period of `hours` that ends by `end`, from what was reported before it.

    `facts` has the incidents for each target's model. The counts are those of each target in each cell.
    """
    count = (end - start) // (hours * HOUR)
    first = end - count * hours * HOUR
    every = math.ceil(count / _MOST_LISTS_OF_ZONES) if rules.units.kind is Unit.ZONE else 1
    # A step that shares a factor with 24 would try only some hours of the day.
    while math.gcd(every, 24) > 1:
        every += 1

    def series_of(model: Model, own: Incidents, direct: Forecasting | None) -> Series:
        # An incident with a date but no true time of day may be scored up to a day from its recorded time.
        is_earlier = own.time < first - DAY
        return Series(model, own[is_earlier], own[~is_earlier], first, end, hours=hours, direct=direct)

    def walk_models(progress: Progress) -> Walk:
        series = [series_of(model, own, None) for model, own in zip(targets.models, facts, strict=True)]
        return walk_through(series, targets, rules, Detail.BANDS, progress, every=every)

    def walk_counts(rival: Walk | None, progress: Progress) -> Walk:
        series = [
            series_of(model, own, CountMap(model, (model.target,), first))
            for model, own in zip(targets.models, facts, strict=True)
        ]
        return walk_through(series, targets, rules, Detail.RANKS, progress, rival=rival, every=every)

    walk, counts = beside_its_rivals(rules, walk_models, walk_counts, progress)
    assert walk.listings is not None
    by_model = walk.on_list == 1
    by_counts = counts.on_list > 0.5
    return TrackRecord(
        start=first,
        end=end,
        every=every,
        incidents=len(by_model),
        hits=int(by_model.sum()),
        counts_hits=int(by_counts.sum()),
        hits_alone=int((by_model & ~by_counts).sum()),
        fixed_hits=int(walk.listings.on_fixed_list.sum()),
        fixed_does_as_well=count > 1 and a_fixed_list_does_as_well(walk),
        counts_do_as_well=does_as_well(walk, counts.on_list),
        in_sample=first < targets.end,
    )
