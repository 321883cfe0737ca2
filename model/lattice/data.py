"""Counts on a lattice, and the choice of a model for them."""

from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.phrases import Parameter

MIN_AREAS = 4
MAX_AREAS = 5000
MIN_PERIODS = 6
MAX_COUNTS = 2_000_000
MIN_INCIDENTS = 50
MIN_CYCLES = 1.5  # that the counts must cover for a season to be estimated
_RANK_TOLERANCE = 1e-4  # below this singular value, standardised covariates count as collinear


class Family(StrEnum):
    """The three models.

    SCSE (spatially correlated and self-exciting) has a field of area effects, and feedback from the last period.
    INGARCH has the feedback alone. CAR-ANOVA has the field and an effect for each period, and no feedback.
    """

    SCSE = "scse"
    INGARCH = "ingarch"
    CAR_ANOVA = "car-anova"


class Start(StrEnum):
    """The first period's intensity: the background alone, as the authors have it, or the long-run mean."""

    BACKGROUND = "background"
    STATIONARY = "stationary"


@dataclass(frozen=True)
class Spec:
    """The choice of a model and its options.

    `weighted` weights the field by each area's number of neighbours. `zeta` is the field's spatial dependence, or
    None to estimate it. `noise` gives SCSE an independent term for each area and period. `spread` lets INGARCH's
    intensity pass to neighbours. `season` is a cycle's length in periods.
    """

    family: Family = Family.SCSE
    start: Start = Start.BACKGROUND
    weighted: bool = True
    zeta: float | None = 0.999
    noise: bool = True
    spread: bool = False
    season: float | None = None
    trend: bool = False


@dataclass(frozen=True, eq=False)
class Lattice:
    """Counts by area and period, with the areas' neighbours and covariates.

    `counts` has a row for each period and a column for each area, and NaN where a count is unknown. `pairs` lists
    each pair of neighbours once. `offsets` are added to the log background: there is one for each period, and one
    more for the period to come.
    """

    areas: tuple[str, ...]
    counts: Floats
    pairs: Ints
    offsets: Floats
    covariates: dict[str, Floats] = field(default_factory=dict)

    @property
    def islands(self) -> list[str]:
        """The areas that have no neighbour."""
        return [self.areas[i] for i in np.setdiff1d(np.arange(len(self.areas)), self.pairs)]

    def before(self, period: int) -> "Lattice":
        """A copy in which the counts from this period on are unknown."""
        earlier = np.arange(len(self.counts))[:, None] < period
        return replace(self, counts=np.where(earlier, self.counts, np.nan))


def check_size(periods: int, areas: int) -> None:
    """Refuses more areas or counts than a fit takes."""
    if areas > MAX_AREAS or periods * areas > MAX_COUNTS:
        raise NearcastError(
            f"There are {areas:,} areas and {periods:,} periods, and the limits are {MAX_AREAS:,} areas and "
            f"{MAX_COUNTS:,} counts. Use larger areas or longer periods, or look for a mistyped period."
        )


def check_lattice(lattice: Lattice, spec: Spec) -> None:
    """Refuses data from which the chosen model cannot be fitted."""
    counts = lattice.counts
    periods = int(np.isfinite(counts).any(1).sum())
    incidents = int(np.nansum(counts))
    check_size(*counts.shape)
    if counts.shape[1] < MIN_AREAS or periods < MIN_PERIODS or incidents < MIN_INCIDENTS:
        raise TooLittleDataError(
            f"There are {counts.shape[1]} areas, {periods} periods with counts and {incidents} incidents. A fit needs "
            f"{MIN_AREAS}, {MIN_PERIODS} and {MIN_INCIDENTS}. Give more, or use smaller areas or shorter periods."
        )
    if not len(lattice.pairs) and (spec.family is not Family.INGARCH or spec.spread):
        raise NearcastError(
            "No area has a neighbour, and this model needs them. Give ",
            Parameter("neighbours"),
            " or ",
            Parameter("areas"),
            ".",
        )
    if spec.season is not None and not 2 <= spec.season <= periods / MIN_CYCLES:
        raise NearcastError(
            f"A season of {spec.season:g} periods cannot be estimated from {periods}. Give one from 2 to two thirds "
            "of that, or leave it out."
        )
    columns = [np.ones(counts.shape[1])]
    for name, values in lattice.covariates.items():
        columns.append((values - values.mean()) / (values.std() or 1))
        if not np.ptp(values) or np.linalg.matrix_rank(np.array(columns), _RANK_TOLERANCE) < len(columns):
            raise NearcastError(f"The covariate {name!r} is constant, or follows from those before it. Remove it.")
