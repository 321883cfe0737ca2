"""The semiparametric model of Zhuang & Mateu (2019), eq. (15).

λ = μ₀ · trend(t) · daily(t) · weekly(t) · μ_b(x, y) + A Σ g(lag) h(east, north). Each component is a kernel
estimate from the E step's weights. A temporal one is divided by the exposure that the other two leave it.
"""

from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.ndimage import gaussian_filter, gaussian_filter1d, map_coordinates
from scipy.signal import fftconvolve

from nearcast.model.compiled.calendar import SLOTS
from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.parts import FitSummary
from nearcast.model.data.arrays import Floats, Ints, Singles, tally
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, to_local
from nearcast.model.fit.em import run_em
from nearcast.model.fit.interface import Fitted, Method, Task
from nearcast.model.fit.papers.background import cross_validated_bandwidth, kernel_matrix
from nearcast.model.fit.papers.catalogue import Catalogue, catalogue_of, decluster, find_pairs
from nearcast.model.fit.papers.options import ZhuangMateuOptions
from nearcast.model.fit.papers.serving import Trigger, as_exponentials, compiled, kernel_map
from nearcast.model.fit.training_set import Training

STEPS_A_DAY = 96
"""Time is counted in steps of a quarter of an hour."""
_STEPS_AN_HOUR = STEPS_A_DAY // 24
_STEP_S = DAY // STEPS_A_DAY
_LAG_BINS = 300
_OFFSET_BINS = 81  # along each of east and north
_FIRST_MONDAY_STEPS = 4 * STEPS_A_DAY  # 1970 began on a Thursday
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 3000
_FLOOR = 1e-12
_CANDIDATE_BANDWIDTHS = 24
_LEAST_BANDWIDTH_DAYS = 1 / 48
_MAX_RASTER_SIDE = 1000
# A kernel counts as at least this much inside the region, so that dividing by that share stays tame.
_LEAST_KEPT = 0.05
_FIRST_BRANCHING_RATIO = 0.1
_HELD_TREND_DAYS = 30


@dataclass(frozen=True, eq=False)
class Cycle:
    """A temporal component: the bin that each quarter of an hour falls in, and how it is smoothed."""

    bins: Ints
    size: int
    bin_days: float
    wraps: bool

    def smooth(self, values: Floats, bandwidth_days: float) -> Floats:
        """The values smoothed by a Gaussian. Each kernel keeps its whole mass inside the range: eq. (43) to (45)."""
        sigma = min(bandwidth_days / self.bin_days, self.size)
        if self.wraps:
            return np.asarray(gaussian_filter1d(values, sigma, mode="wrap"))
        inside = gaussian_filter1d(np.ones(self.size), sigma, mode="constant")
        return np.asarray(gaussian_filter1d(values / inside, sigma, mode="constant"))

    def cross_validated(self, steps: Ints, background_chance: Floats, others: Floats) -> float:
        """The bandwidth, in days, under which each background incident is likeliest given the rest.

        `steps` has each incident's step, and `background_chance` its chance of being background. `others` is the other
        cycles' product at every step.
        """
        bins = self.bins[steps]
        exposure = tally(self.bins, others, self.size)
        counts = tally(bins, background_chance, self.size)

        def score(days: float) -> float:
            own = self.smooth(np.eye(1, self.size, self.size // 2)[0], days).max()
            rest = np.maximum(self.smooth(counts, days)[bins] - own * background_chance, 1e-3 * own)
            return float(background_chance @ np.log(rest / self.smooth(exposure, days)[bins]))

        narrowest_days = max(self.bin_days, _LEAST_BANDWIDTH_DAYS)
        widest_days = self.size * self.bin_days / 4
        return float(max(np.geomspace(narrowest_days, widest_days, _CANDIDATE_BANDWIDTHS), key=score))


def _raster(catalogue: Catalogue, side_m: float) -> tuple[Floats, Floats, float]:
    """A raster of the region, each incident's position in it, and the side of its pixels in metres.

    The raster is indexed by east and north, and is one inside the region. Pixels are wider than `side_m` if the region
    is large.
    """
    west, south, east, north = catalogue.region.bounds
    side_m = max(side_m, max(east - west, north - south) / _MAX_RASTER_SIDE)
    xs = np.arange(west - side_m / 2, east + side_m, side_m)
    ys = np.arange(south - side_m / 2, north + side_m, side_m)
    inside = shapely.contains_xy(catalogue.region, xs[:, None], ys[None, :]).astype(np.float64)
    return inside, (catalogue.places - (xs[0], ys[0])) / side_m, side_m


def _normalised(masses: Floats) -> Floats:
    """The masses scaled to sum to one, and then kept above zero."""
    return np.asarray(np.maximum(masses / max(masses.sum(), 1e-300), _FLOOR))


class ZhuangMateu:
    """The model for one catalogue, with the step that estimates it.

    The parameters are μ₀ and A, the three cycles, g, h, and each incident's weight in μ_b, end to end. μ₀ counts
    background incidents a day, and g and h are masses by bin.
    """

    def __init__(self, catalogue: Catalogue, timezone: str, options: ZhuangMateuOptions) -> None:
        self.catalogue = catalogue
        self.options = options
        steps = np.arange(int(np.ceil(catalogue.span * STEPS_A_DAY - 1e-6)))
        local = to_local(catalogue.origin + steps * _STEP_S, timezone) // _STEP_S
        self._steps = np.minimum(catalogue.days * STEPS_A_DAY + 1e-6, steps[-1]).astype(np.int64)
        self.cycles = {"trend_days": Cycle(steps // STEPS_A_DAY, int(steps[-1]) // STEPS_A_DAY + 1, 1, wraps=False)}
        if options.periodic:
            slots = (local - _FIRST_MONDAY_STEPS) // _STEPS_AN_HOUR % SLOTS
            self.cycles["weekly_days"] = Cycle(slots, SLOTS, 1 / 24, wraps=True)
            self.cycles["daily_days"] = Cycle(local % STEPS_A_DAY, STEPS_A_DAY, 1 / STEPS_A_DAY, wraps=True)
        self.to_validate = [name for name in self.cycles if getattr(options, name) == "cv"]
        # A bandwidth that is to be cross-validated has its default during the first fit.
        self.bandwidths: dict[str, float] = {
            name: getattr(ZhuangMateuOptions() if name in self.to_validate else options, name) for name in self.cycles
        }
        chosen = options.background_m
        self.bandwidths["background_m"] = cross_validated_bandwidth(catalogue) if chosen == "cv" else chosen
        self._kernels = kernel_matrix(catalogue, self.bandwidths["background_m"], leave_location_out=False)

        self.pairs = find_pairs(catalogue, catalogue, options.reach_m, options.reach_days, square=True)
        self.edges_days = np.linspace(0, options.reach_days, _LAG_BINS + 1)
        self._offset_m = 2 * options.reach_m / _OFFSET_BINS
        self._lag_days = options.reach_days / _LAG_BINS
        self.offsets_m = (np.arange(_OFFSET_BINS) - _OFFSET_BINS // 2) * self._offset_m
        self._offset = self._offset_bin(self.pairs.east) * _OFFSET_BINS + self._offset_bin(self.pairs.north)
        self._lag = np.minimum(self.pairs.lag / self._lag_days, _LAG_BINS - 1).astype(np.int64)
        self._corrections()
        self._cuts = np.cumsum([2, *(cycle.size for cycle in self.cycles.values()), _LAG_BINS, _OFFSET_BINS**2])

    def _offset_bin(self, offsets_m: Singles) -> Ints:
        return np.clip((offsets_m + self.options.reach_m) / self._offset_m, 0, _OFFSET_BINS - 1).astype(np.int64)

    def _corrections(self) -> None:
        """Work out the edge corrections.

        They are how much of each incident's kernel is inside the region, eq. (46), and from how many incidents each lag
        and each offset can be seen, eq. (47) and (48).
        """
        catalogue = self.catalogue
        bandwidth_m = self.bandwidths["background_m"]
        inside, positions, side_m = _raster(catalogue, min(bandwidth_m, self.options.reach_m / 4) / 2)
        smooth = gaussian_filter(inside, bandwidth_m / side_m, mode="constant")
        self.kept = np.maximum(map_coordinates(smooth, positions.T, order=1), _LEAST_KEPT)
        counts = np.zeros(inside.shape)
        np.add.at(counts, tuple(np.round(positions).astype(np.int64).T), 1)
        seen = fftconvolve(inside, counts[::-1, ::-1])
        shifts = np.meshgrid(*(self.offsets_m / side_m + size - 1 for size in inside.shape), indexing="ij")
        self._offsets_seen = np.maximum(map_coordinates(seen, shifts, order=1).ravel(), 1)
        middles = (self.edges_days[:-1] + self.edges_days[1:]) / 2
        self._lags_seen = np.maximum(np.searchsorted(catalogue.days, catalogue.span - middles), 1)

    def start(self) -> Floats:
        """The parameters to start from: flat cycles, equal weights, and a trigger that fades within its reach."""
        count = len(self.catalogue)
        reach_m = self.options.reach_m
        lags = np.exp(-5 * self.edges_days[:-1] / self.options.reach_days)
        offsets = np.exp(-np.add.outer(self.offsets_m**2, self.offsets_m**2).ravel() / (2 * (reach_m / 3) ** 2))
        rate = count / self.catalogue.span
        share = _FIRST_BRANCHING_RATIO if self.options.triggering else 0.0
        cycles = [np.ones(cycle.size) for cycle in self.cycles.values()]
        return np.concatenate(
            [[rate, share], *cycles, lags / lags.sum(), offsets / offsets.sum(), np.full(count, 1 / count)]
        )

    def split(self, parameters: Floats) -> tuple[float, float, list[Floats], Floats, Floats, Floats]:
        """The parameters as μ₀, A, the cycles, g, h and the incidents' weights."""
        relaxation, *cycles, lags, offsets, weights = np.split(parameters, self._cuts)
        return float(relaxation[0]), float(relaxation[1]), cycles, lags, offsets, weights

    def intensities(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The background at each incident and the trigger for each pair, for each m² and day."""
        rate, share, cycles, lags, offsets, weights = self.split(parameters)
        background = rate * (self._kernels @ (weights / self.kept).astype(np.float32)).astype(np.float64)
        for cycle, values in zip(self.cycles.values(), cycles, strict=True):
            background *= values[cycle.bins[self._steps]]
        return background, share / (self._lag_days * self._offset_m**2) * lags[self._lag] * offsets[self._offset]

    def step(self, parameters: Floats) -> tuple[Floats, float]:
        """One iteration: the next parameters, and the log-likelihood at the given ones."""
        rate, share, cycles, lags, offsets, _ = self.split(parameters)
        background, triggered = self.intensities(parameters)
        total = background + tally(self.pairs.child, triggered, len(background))
        over_time = np.prod([values[cycle.bins] for cycle, values in zip(self.cycles.values(), cycles, strict=True)], 0)
        objective = np.log(total).sum() - rate * over_time.sum() / STEPS_A_DAY - share * self._reachable(lags, offsets)
        background_chance = background / total
        children = triggered / total[self.pairs.child]

        for number, (name, cycle) in enumerate(self.cycles.items()):
            others = over_time / cycles[number][cycle.bins]
            counts = tally(cycle.bins[self._steps], background_chance, cycle.size)
            exposure = tally(cycle.bins, others, cycle.size)
            smooth_counts = cycle.smooth(counts, self.bandwidths[name]) + 1e-3 / cycle.size
            smooth_exposure = np.maximum(cycle.smooth(exposure, self.bandwidths[name]), _FLOOR)
            values = smooth_counts / smooth_exposure
            cycles[number] = values / values.mean()
            over_time = others * cycles[number][cycle.bins]
        if self.options.triggering and len(children):
            lags, offsets = self._responses(children)
        rate = background_chance.sum() * STEPS_A_DAY / over_time.sum()
        share = children.sum() / self._reachable(lags, offsets)
        return np.concatenate(
            [[rate, share], *cycles, lags, offsets, background_chance / background_chance.sum()]
        ), float(objective)

    def _responses(self, children: Floats) -> tuple[Floats, Floats]:
        """The next g and h, from the chance that each pair is parent and child."""
        by_lag = Cycle(self._lag, _LAG_BINS, self._lag_days, wraps=False)
        lags = by_lag.smooth(tally(self._lag, children, _LAG_BINS), self.options.response_days) / self._lags_seen
        by_offset = tally(self._offset, children, _OFFSET_BINS**2).reshape(_OFFSET_BINS, -1)
        sigma = min(self.options.response_m / self._offset_m, _OFFSET_BINS)
        inside = gaussian_filter1d(np.ones(_OFFSET_BINS), sigma, mode="constant")
        smooth = gaussian_filter(by_offset / np.outer(inside, inside), sigma, mode="constant")
        return _normalised(lags), _normalised(smooth.ravel() / self._offsets_seen)

    def cross_validate(self, parameters: Floats) -> None:
        """Choose the bandwidths of the cycles in `to_validate`, given the parameters of a first fit.

        Only that fit's background incidents count, because offspring bunch in time and would call for narrow kernels.
        """
        background_chance = decluster(
            self.catalogue, self.catalogue, self.pairs, *self.intensities(parameters)
        ).background
        _, _, cycles, _, _, _ = self.split(parameters)
        curves = {name: values[cycle.bins] for (name, cycle), values in zip(self.cycles.items(), cycles, strict=True)}
        for name in self.to_validate:
            others = np.prod(list(curves.values()), axis=0) / curves[name]
            self.bandwidths[name] = self.cycles[name].cross_validated(self._steps, background_chance, others)

    def _reachable(self, lags: Floats, offsets: Floats) -> float:
        """Their G: the mass of g · h that falls inside the region and the period, summed over the incidents.

        An incident's place is taken as independent of how near it is to the end.
        """
        return float((lags @ self._lags_seen) * (offsets @ self._offsets_seen) / len(self.catalogue))


@dataclass(frozen=True, eq=False)
class ZhuangMateuFit:
    """A finished fit. `problem.split` turns its `parameters` into the paper's symbols."""

    problem: ZhuangMateu
    parameters: Floats
    trigger: Trigger
    summary: FitSummary


def estimate(
    catalogue: Catalogue, timezone: str, options: ZhuangMateuOptions, progress: Progress = silent
) -> ZhuangMateuFit:
    """Fit the model. If any cycle's bandwidth is to be cross-validated, it is fitted again with the chosen ones."""
    problem = ZhuangMateu(catalogue, timezone, options)
    # Smoothing does not maximise the likelihood, so the likelihood cannot tell whether an accelerated step is good.
    result = run_em(problem.step, problem.start(), _TOLERANCE, _MAX_ITERATIONS, progress, accelerate=False)
    if problem.to_validate:
        problem.cross_validate(result.parameters)
        result = run_em(problem.step, result.parameters, _TOLERANCE, _MAX_ITERATIONS, progress, accelerate=False)
    rate, share, _, lags, offsets, _ = problem.split(result.parameters)
    points = np.array(np.meshgrid(problem.offsets_m, problem.offsets_m, indexing="ij")).reshape(2, -1).T
    trigger = Trigger(share * np.outer(offsets, lags), problem.edges_days, points, np.arange(len(points)))
    parameters = {
        "branching_ratio": share,
        "mu_0_per_km2_day": rate / catalogue.region.area * 1e6,
        "decay_days": float(lags @ (problem.edges_days[:-1] + problem.edges_days[1:]) / 2),
        "rms_distance_m": float(offsets @ (points**2).sum(1)) ** 0.5,
        **problem.bandwidths,
    }
    summary = FitSummary(result.converged, len(result.trace), len(catalogue), result.trace[-1], parameters)
    return ZhuangMateuFit(problem, result.parameters, trigger, summary)


def compile_fit(training: Training, fit: ZhuangMateuFit) -> Model:
    """The model that serves the fit. The trend is held at its mean over the last 30 days."""
    problem = fit.problem
    catalogue = fit.problem.catalogue
    rate, share, (trend, *periodic), _, _, weights = problem.split(fit.parameters)
    weights = weights / problem.kept * rate * trend[-_HELD_TREND_DAYS:].mean()
    daily = kernel_map(training.grid, catalogue.places, weights, problem.bandwidths["background_m"])
    factors = np.ones(SLOTS)
    if periodic:
        weekly_cycle, daily_cycle = periodic
        factors = weekly_cycle * np.tile(daily_cycle.reshape(24, -1).mean(1), 7)
    training = replace(training, calendar=replace(training.calendar, factors=factors))
    stencils, layers, error = as_exponentials(fit.trigger, training.grid.cell_m)
    summary = fit.summary.served(training.history.types[0], share, error)
    return compiled("zhuang-mateu", training, catalogue, daily, stencils, layers, summary)


def fit_zhuang_mateu(task: Task[ZhuangMateuOptions]) -> Fitted:
    training = task.training
    catalogue = catalogue_of(training)
    fit = estimate(catalogue, training.calendar.timezone, task.options, task.progress)
    declustering = decluster(catalogue, catalogue, fit.problem.pairs, *fit.problem.intensities(fit.parameters))
    return Fitted(compile_fit(training, fit), declustering)


METHOD = Method(ZhuangMateuOptions, fit_zhuang_mateu, declusters=True)
