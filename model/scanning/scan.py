"""One scan: over discs and recent spans of days, for more incidents than a baseline map expected.

The test is conditional on the region's own count in each span. So a busy week everywhere is no cluster, and reports
that have not come yet lower the observed and the expected alike. A disc is the cells whose centres lie in it.
"""

import math
from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.grid import Grid
from nearcast.model.data.jit import kernel
from nearcast.model.data.times import DAY, HOUR

SPANS_DAYS = np.array([3, 5, 7, 10, 14])
WINDOW_DAYS = int(SPANS_DAYS[-1])
RADII_M = np.array([50.0, 110, 160, 230, 350, 530, 800])
_COARSE_CELL_M = 150  # with larger cells, the radii grow in proportion
_ROUNDING_M = 2  # a cluster's radius is rounded up
LEAST_SCORE = 3.0
# A cluster is a run, and not one event. It has so many incidents, on so many days.
LEAST_INCIDENTS = 3
LEAST_DAYS = 2
# One day counts for at most so many incidents in a disc, plus so many times what that day was expected to bring.
# More are a spree, or a backlog that was stamped with the time of its entry.
MOST_IN_A_DAY = 3.0
MOST_TIMES_EXPECTED = 2.0
# The baseline is an estimate, and is trusted as so many days of records would be. Otherwise a few incidents in a place
# that has had almost none would outscore a long run elsewhere.
BASELINE_WORTH_DAYS = 365
# A wide disc says less about where to look, so it needs so many more nats for each of the `RADII_M`.
HANDICAPS = np.array([0, 0, 0, 0.5, 1, 1.5, 2])
_SCORE, _RADIUS, _SPAN = range(3)


@dataclass(frozen=True)
class Disc:
    """The disc of `radius_m` around a cell's centre, over the last `span_days`. `score` is a log likelihood ratio."""

    cell: int
    radius_m: float
    span_days: int
    score: float


@kernel
def _log_ratio(observed: float, expected: float, total: float) -> float:
    """Kulldorff's ratio: how much better a raised rate explains `observed` of a region's `total`, in nats."""
    ratio = observed * math.log(observed / expected)
    if total > observed:
        ratio += (total - observed) * math.log((total - observed) / (total - expected))
    return ratio


@kernel
def _best_discs(
    events: Ints,
    centres: Ints,
    totals: Floats,
    running: Floats,
    half_widths: Ints,
    spans: Ints,
    counts: Floats,
    best: Floats,
) -> None:
    """Fill a row of `best` for each of the `centres`, which are rows and columns of the raster in order of row.

    `events` has a row, a column and an age in days for each event, in order of row too. `totals` counts them by age.
    `running` has the baseline's running sums along each row. `half_widths[radius, rows away]` is how far a disc reaches
    to each side, or -1.
    """
    radii, reach = half_widths.shape[0], half_widths.shape[1] - 1
    first = 0
    for number in range(len(centres)):
        row, column = centres[number, 0], centres[number, 1]
        while events[first, 0] < row - reach:
            first += 1
        for radius in range(radii):
            for age in range(len(totals)):
                counts[radius, age] = 0
        for event in range(first, len(events)):
            away = abs(events[event, 0] - row)
            if away > reach:
                break
            aside = abs(events[event, 1] - column)
            radius = radii - 1
            while radius >= 0 and aside <= half_widths[radius, away]:
                counts[radius, events[event, 2]] += 1
                radius -= 1
        for radius in range(radii):
            inside = 0.0
            for age in range(len(totals)):
                inside += counts[radius, age]
            if inside < LEAST_INCIDENTS:
                continue
            share = 0.0
            for other in range(max(row - reach, 0), min(row + reach + 1, len(running))):
                half = half_widths[radius, abs(other - row)]
                if half >= 0:
                    end = min(column + half + 1, running.shape[1] - 1)
                    share += running[other, end] - running[other, max(column - half, 0)]
            observed = total = 0.0
            days = span = 0
            for age in range(len(totals)):
                observed += min(counts[radius, age], MOST_IN_A_DAY + MOST_TIMES_EXPECTED * share * totals[age])
                total += totals[age]
                days += counts[radius, age] > 0
                if age + 1 < spans[span]:
                    continue
                expected = max(share, 1e-12) * total
                expected += (observed - expected) * spans[span] / (BASELINE_WORTH_DAYS + spans[span])
                # The ratio is at most Pearson's statistic, and that needs no logarithm.
                may_lead = (observed - expected) ** 2 > best[number, _SCORE] * expected * (1 - expected / max(total, 1))
                if observed >= LEAST_INCIDENTS and days >= LEAST_DAYS and observed > expected and may_lead:
                    score = _log_ratio(observed, expected, total) - HANDICAPS[radius]
                    if score > best[number, _SCORE]:
                        best[number, _SCORE] = score
                        best[number, _RADIUS] = radius
                        best[number, _SPAN] = spans[span]
                span += 1


class Scanner:
    """Scans one grid against one baseline, which has each cell's share of the incidents."""

    def __init__(self, grid: Grid, shares: Floats) -> None:
        self._grid = grid
        self.shares = shares
        self._radii_m = RADII_M * max(grid.cell_m / _COARSE_CELL_M, 1)
        reaches = self._radii_m[:, None] / grid.cell_m
        squares = reaches**2 - np.arange(int(reaches.max()) + 1) ** 2
        self._half_widths = np.where(squares >= 0, np.sqrt(np.abs(squares)), -1).astype(np.int64)
        self._running = np.zeros((grid.mask.shape[0], grid.mask.shape[1] + 1))
        self._running[:, 1:][grid.mask] = shares
        np.cumsum(self._running, axis=1, out=self._running)

    def scan(self, cells: Ints, times: Ints, at: int, least_score: float = LEAST_SCORE) -> list[Disc]:
        """The discs that do not overlap a stronger one, strongest first. The incidents are of the window before `at`.

        Those of one cell and one hour are taken for one event. A disc is centred on the cell of any event.
        """
        if len(cells) < LEAST_INCIDENTS:
            return []
        hours = WINDOW_DAYS * DAY // HOUR
        # Cells are numbered row by row, so this also puts the events in order of row.
        event_cells, ages_hours = np.divmod(np.unique(cells * hours + (at - 1 - times) // HOUR), hours)
        events = np.column_stack([self._grid.positions[event_cells], ages_hours // 24])
        centres = event_cells[np.diff(event_cells, prepend=-1) > 0]
        positions = np.ascontiguousarray(self._grid.positions[centres], np.int64)
        totals = np.bincount(ages_hours // 24, minlength=WINDOW_DAYS).astype(np.float64)
        best = np.zeros((len(centres), 3))
        best[:, _SCORE] = least_score
        counts = np.empty((len(self._radii_m), WINDOW_DAYS))
        _best_discs(events, positions, totals, self._running, self._half_widths, SPANS_DAYS, counts, best)

        # Scores are rounded, so that a tie falls the same way on every processor.
        scores = best[:, _SCORE].round(9)
        radii_m = self._radii_m[best[:, _RADIUS].astype(np.int64)]
        found = np.flatnonzero(best[:, _SPAN] > 0)
        left = found[np.lexsort((radii_m[found], -scores[found]))]
        discs = []
        while len(left):
            top = left[0]
            discs.append(Disc(int(centres[top]), float(radii_m[top]), int(best[top, _SPAN]), float(scores[top])))
            apart_m = np.hypot(*(positions[left] - positions[top]).T) * self._grid.cell_m
            left = left[~overlap(self._grid, apart_m, radii_m[left], radii_m[top])]
        return discs


def overlap(grid: Grid, apart_m: Floats, radii_m: Floats | float, other_radii_m: Floats | float) -> Bools:
    """Whether discs whose centres are so far apart may have ground in common. Their cells' corners stick out."""
    return np.asarray(apart_m <= radii_m + other_radii_m + math.sqrt(2) * grid.cell_m + _ROUNDING_M)
