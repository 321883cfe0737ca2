"""How a list of the top places would have done lately, beside the list that plain counts give."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.products.lists import ListRules, draw_up

TRIAL_S = 28 * DAY
_CHANCE = 0.05
_TIE_BREAK = 1e-7


@dataclass(frozen=True)
class TrackRecord:
    """Of the target incidents from `start` to `end`: how many fell in the model's lists, and in those by counts.

    `hits_alone` counts those that only the model's lists caught. It is `in_sample` if the fit saw some of the period.
    """

    start: int
    end: int
    incidents: int
    hits: int
    counts_hits: int
    hits_alone: int
    in_sample: bool

    @property
    def beyond_chance(self) -> bool:
        """By a two-sided sign test on the incidents that just one of the two lists caught."""
        counts_alone = self.counts_hits - (self.hits - self.hits_alone)
        discordant = self.hits_alone + counts_alone
        return bool(discordant and 2 * bdtr(min(self.hits_alone, counts_alone), discordant, 0.5) < _CHANCE)


def track_record(
    model: Model, facts: Incidents, start: int, end: int, hours: int, rules: ListRules, progress: Progress = silent
) -> TrackRecord:
    """Draw up both lists for each whole period of `hours` that ends by `end`, from what was reported before it.

    The counts are those of the target in each cell, with ties going to the cell that has more incidents of all types.
    """
    starts = np.arange(end - hours * HOUR, start - 1, -hours * HOUR)[::-1]
    order = np.argsort(facts.arrivals, kind="stable")
    arrivals = np.searchsorted(facts.arrivals[order], starts)
    targets = model.screen(facts).with_types([model.target])
    target_cells = model.grid.cell_of(targets.lon, targets.lat)
    target_times = model.calendar.scored_at(targets)

    engine = Engine(model)
    counts = np.zeros(len(model.grid))
    if (old := model.old_counts) is not None:
        counts += old.by_cell(model.types.index(model.target)) + _TIE_BREAK * old.by_cell()
    caught = []
    for number, begin in enumerate(starts.tolist()):
        progress(f"Trial forecast {number + 1:,} of {len(starts):,}")
        news = facts[order[arrivals[number - 1] if number else 0 : arrivals[number]]]
        engine.add(news)
        _count(counts, model, model.screen(news))
        struck = target_cells[(target_times >= begin) & (target_times < begin + hours * HOUR) & (target_cells >= 0)]
        if len(struck):
            lists = draw_up(engine.expected(begin, hours), rules), draw_up(counts, rules)
            caught.append([np.isin(struck, places.cells) for places in lists])
    by_model, by_counts = np.hstack(caught) if caught else np.zeros((2, 0), bool)
    first = int(starts[0]) if len(starts) else end
    return TrackRecord(
        start=first,
        end=end,
        incidents=len(by_model),
        hits=int(by_model.sum()),
        counts_hits=int(by_counts.sum()),
        hits_alone=int((by_model & ~by_counts).sum()),
        in_sample=first < model.end,
    )


def _count(counts: Floats, model: Model, incidents: Incidents) -> None:
    """An incident of another type adds too little to outweigh one of the target, and so only breaks ties."""
    cells = model.grid.cell_of(incidents.lon, incidents.lat)
    weights = np.where(incidents.type_indices_in([model.target]) == 0, 1.0, _TIE_BREAK)
    np.add.at(counts, cells[cells >= 0], weights[cells >= 0])
