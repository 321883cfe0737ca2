"""Forecasts of more than an hour, which count the offspring of incidents that have not happened yet.

A copy of the state is stepped forward an hour at a time, and each hour's expected incidents are deposited
into it as if they had happened. That is the expectation of a linear model and of the level. For a product
of factors it is the mean-field approximation. Other types are taken to go on at their rates and places
during the fit, and the permanent maps to stay as they are.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy import fft

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.stencils import blend
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import DAY, HOUR, local_at
from nearcast.model.engine.layers import Layers
from nearcast.model.engine.level_state import LevelState

# Spreading a surface costs far more than reading one, so it is redone only once this share of it has moved.
_RESPREAD_SHARE = 0.01


class Outlook:
    def __init__(self, model: Model, layers: Layers, level: LevelState | None) -> None:
        self._model = model
        self._layers = layers
        self._level = level
        self._numbers = np.flatnonzero(layers.decaying).tolist()
        self._target = model.types.index(model.target)
        reach = max(len(stencil) for stencil in model.stencils)
        self._shape = tuple(fft.next_fast_len(size + reach, real=True) for size in model.grid.mask.shape)
        self._offspring = [self._spectrum(n, self._target) for n in self._numbers]
        self._from_others = np.zeros((len(self._numbers), len(model.grid)))
        cells = model.grid.cell_of(model.history.lon, model.history.lat)
        kinds = model.history.rows["kind"]
        for kind in set(range(len(model.types))) - {self._target}:
            counts = np.bincount(cells[(kinds == kind) & (cells >= 0)], minlength=len(model.grid))
            usual = counts.sum() * HOUR / (model.end - model.start) if level is None else level.level.usual_rates[kind]
            spectra = [self._spectrum(n, kind) for n in self._numbers]
            self._from_others += self._spread(counts * usual / max(counts.sum(), 1), spectra)

    def hours(self, start: int, count: int, waiting: Ints) -> Iterator[tuple[Floats, Floats]]:
        """Each hour's expected incidents, and what they would be with no recent incident behind them.

        `waiting` are rows that happened before `start`, but which a report delay holds back until after it.
        """
        model = self._model
        level = self._level
        decaying = self._numbers
        layers = self._layers.copy()
        pending = np.zeros(0) if level is None else level.pending(start)
        # Expected incidents come to be known as late as real ones.
        lag = (model.calendar.report_delay_s + DAY // 2 * model.calendar.dates_only) // HOUR
        coming: deque[tuple[int, float, Floats]] = deque()
        spread_from = np.zeros(len(model.grid))
        for hour, time in enumerate(range(start, start + count * HOUR, HOUR)):
            slot = model.calendar.slot_of_local(local_at(time + HOUR // 2, model.calendar.timezone))
            scales = layers.hourly(slot) * layers.faded(time)
            shape = layers.combine(scales)
            chronic = layers.combine(scales * ~layers.decaying)
            scale = model.calendar.factors[slot] * (1 if level is None else level.rate(pending, slot) / shape.sum())
            yield scale * shape, scale * chronic

            shares = shape / shape.sum()
            if np.abs(shares - spread_from).sum() / 2 > _RESPREAD_SHARE:
                spread_from = shares
                offspring = self._spread(shares, self._offspring)
            coming.append((slot, scale * shape.sum(), offspring))
            due = waiting[(waiting[:, 0] >= time) & (waiting[:, 0] < time + HOUR)]
            layers.deposit(due)
            layers.rebase(time + HOUR)
            if level is not None:
                pending = pending * np.exp(-HOUR / level.decays_s) + level.offspring(due, time + HOUR)
            if hour < lag:
                continue
            slot, targets, spread = coming.popleft()
            left = _left_after_the_hour(layers.decays_s[decaying]) / layers.faded(time + HOUR)[decaying]
            for number, size, own, others in zip(decaying, left, spread, self._from_others, strict=True):
                if model.layers[number].takes[slot]:
                    layers.state[number] += size * (targets * own + others)
            if level is not None:
                rates = level.level.usual_rates.copy()
                rates[self._target] = targets
                inputs = (level.level.weights * rates).sum(1) * level.level.slots[:, slot]
                pending = pending + inputs * _left_after_the_hour(level.decays_s)

    def _spectrum(self, number: int, kind: int) -> Floats:
        stencil = blend(self._model.stencils, self._model.layers[number].weights[kind])
        padded = np.zeros(self._shape, np.float32)
        padded[: len(stencil), : len(stencil)] = stencil
        return np.asarray(fft.rfft2(np.roll(padded, (-(len(stencil) // 2),) * 2, (0, 1))))

    def _spread(self, surface: Floats, spectra: list[Floats]) -> Floats:
        mask = self._model.grid.mask
        raster = np.zeros(mask.shape, np.float32)
        raster[mask] = surface
        source = fft.rfft2(raster, self._shape)
        spread = np.empty((len(spectra), len(surface)))
        for row, spectrum in zip(spread, spectra, strict=True):
            row[:] = fft.irfft2(source * spectrum, self._shape)[: mask.shape[0], : mask.shape[1]][mask]
        return spread


def _left_after_the_hour(decays_s: Floats) -> Floats:
    """The mean of the decay from a moment within an hour to its end."""
    return -np.expm1(-HOUR / decays_s) * decays_s / HOUR
