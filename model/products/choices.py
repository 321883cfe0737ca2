"""What a user asks of a list. It is checked at once, and becomes rules when the model's grid is known."""

from dataclasses import dataclass, field
from numbers import Integral

from nearcast.model.data.areas import Areas
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import Grid
from nearcast.model.data.phrases import Parameter
from nearcast.model.products.ground import Ground
from nearcast.model.products.lists import ListRules

_BEATS_NAMED = 10
_CHECK_AXES = "Check that longitude comes before latitude."


@dataclass(frozen=True, eq=False)
class ListChoices:
    """The region's `top` places, or all of them if that is None, or else `per_beat` places in each of the `beats`."""

    top: int | None
    per_beat: int | None = None
    beats: Areas = field(default_factory=Areas)
    exclusions: Areas = field(default_factory=Areas)

    def __post_init__(self) -> None:
        for name, count in (("top", self.top), ("per_beat", self.per_beat)):
            if count is not None and (isinstance(count, bool) or not isinstance(count, Integral) or count < 1):
                raise NearcastError(Parameter(name), f" is a number of cells, and not {count!r}. Give 1 or more.")
        if self.per_beat is not None and not len(self.beats):
            raise NearcastError(
                Parameter("per_beat"),
                " lists places in each beat. Give the beats' polygons with ",
                Parameter("beats"),
                ".",
            )

    def on(self, grid: Grid) -> ListRules:
        """The rules for one grid. It is an error if they would list nothing."""
        ground = Ground(grid, self.beats, self.exclusions)
        if len(self.beats) and not any(map(len, ground.cells_of_beats)):
            raise NearcastError(f"None of the beats lies in the region. {_CHECK_AXES}")
        # No list is longer than the grid, and a larger number might not fit the arrays.
        per_beat = None if self.per_beat is None else min(int(self.per_beat), len(grid))
        rules = ListRules(ground, min(int(self.top or len(grid)), len(grid)), per_beat)
        if not rules.length:
            where = "the region" if per_beat is None else "every beat"
            raise NearcastError(
                f"No cell could be listed, because the exclusion areas cover {where}. Give smaller ones."
            )
        return rules

    def idle_exclusions(self, rules: ListRules) -> str | None:
        """A sentence that says so, if exclusion areas were given and none of them reaches into the region."""
        if len(self.exclusions) and not rules.ground.has_exclusions:
            return (
                f"None of the exclusion areas lies in the region, so they would keep no place off a list. {_CHECK_AXES}"
            )
        return None


def short_beats(rules: ListRules) -> list[str]:
    """Sentences that name the beats which get fewer places than were asked for, and say why."""
    if rules.per_beat is None:
        return []
    ground = rules.ground
    outside = []
    short = []
    for name, cells, length in zip(ground.beat_names, ground.cells_of_beats, rules.section_lengths, strict=True):
        if not len(cells):
            outside.append(name)
        elif length < rules.per_beat:
            short.append(name)
    reasons = {
        "These beats lie outside the model's region, and get no places": outside,
        f"These beats have fewer than {rules.per_beat:,} cells that may be listed": short,
    }
    return [f"{reason}: {_some_of(names)}." for reason, names in reasons.items() if names]


def _some_of(names: list[str]) -> str:
    more = len(names) - _BEATS_NAMED
    return ", ".join(names[:_BEATS_NAMED]) + (f", and {more:,} more" if more > 0 else "")
