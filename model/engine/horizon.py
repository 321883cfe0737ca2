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
from nearcast.model.engine.kernels import TIME
from nearcast.model.engine.layers import Layers
from nearcast.model.engine.level_state import LevelState
from nearcast.model.engine.turnover import Changes

# Spreading a surface costs far more than reading one, so it is redone only once this share of it has moved.
_RESPREAD_SHARE = 0.01


class Outlook:
    """Forecasts hour after hour from an engine's layers and level, without changing them.

    To *spread* a surface is to convolve it with each decaying layer's stencil, which gives what its incidents would add
    to that layer.
    """

    def __init__(self, model: Model, layers: Layers, level: LevelState | None) -> None:
        self._model = model
        self._layers = layers
        self._level = level
        self._decaying = np.flatnonzero(layers.decaying).tolist()
        self._target = model.types.index(model.target)
        reach = max(len(stencil) for stencil in model.stencils)
        self._fft_shape = tuple(fft.next_fast_len(size + reach, real=True) for size in model.grid.mask.shape)
        self._target_spectra = [self._spectrum(number, self._target) for number in self._decaying]
        self._from_others = self._spread_other_types()

    def hours(self, start: int, count: int, waiting: Ints, changes: Changes | None) -> Iterator[tuple[Floats, Floats]]:
        """Yield each hour's expected incidents by cell, and what they would be with every decaying layer empty.

        `waiting` are rows that happened before `start`, but which a report delay holds back until after it.
        `changes` are the cells that may have closed or opened by `start`.
        """
        model = self._model
        calendar = model.calendar
        level = self._level
        layers = self._layers.copy()
        pending = np.zeros(0) if level is None else level.pending(start)
        # Expected incidents come to be known as late as real ones. A date alone adds half a day on average.
        lag_hours = (calendar.report_delay_s + DAY // 2 * calendar.dates_only) // HOUR
        not_yet_known: deque[tuple[int, float, Floats]] = deque()
        spread_from = np.zeros(len(model.grid))
        for hour, time in enumerate(range(start, start + count * HOUR, HOUR)):
            slot = calendar.slot_of_local(local_at(time + HOUR // 2, calendar.timezone))
            scales = layers.hourly(slot) * layers.faded(time)
            shape = layers.combine(scales)
            chronic = layers.combine(scales * ~layers.decaying)
            if changes is not None:
                multipliers = changes.multipliers(shape)
                shape[changes.cells] *= multipliers
                chronic[changes.cells] *= multipliers
            size = calendar.factors[slot] * (1 if level is None else level.rate(pending, slot) / shape.sum())
            yield size * shape, size * chronic

            shares = shape / shape.sum()
            if np.abs(shares - spread_from).sum() / 2 > _RESPREAD_SHARE:
                spread_from = shares
                offspring = self._spread(shares, self._target_spectra)
            not_yet_known.append((slot, size * shape.sum(), offspring))

            end = time + HOUR
            due = waiting[(waiting[:, TIME] >= time) & (waiting[:, TIME] < end)]
            layers.deposit(due)
            layers.rebase(end)
            if level is not None:
                pending = pending * np.exp(-HOUR / level.decays_s) + level.offspring(due, end)

            if hour >= lag_hours:
                known_slot, targets, spread = not_yet_known.popleft()
                self._deposit_expected(layers, end, known_slot, targets, spread)
                if level is not None:
                    pending = pending + self._level_offspring(level, known_slot, targets)

    def _deposit_expected(self, layers: Layers, end: int, slot: int, targets: float, spread: Floats) -> None:
        """Add to the decaying layers the expected incidents of `slot`, which become known in the hour up to `end`.

        `targets` is the number of target incidents, and `spread` is what one of them adds to each layer.
        """
        decaying = self._decaying
        sizes = _left_after_the_hour(layers.decays_s[decaying]) / layers.faded(end)[decaying]
        for number, size, from_target, from_others in zip(decaying, sizes, spread, self._from_others, strict=True):
            if self._model.layers[number].takes[slot]:
                layers.state[number] += size * (targets * from_target + from_others)

    def _level_offspring(self, state: LevelState, slot: int, targets: float) -> Floats:
        """For each of the level's sums, the offspring that an hour's expected incidents leave to come at its end."""
        level = state.level
        rates = level.usual_rates.copy()
        rates[self._target] = targets
        inputs = (level.weights * rates).sum(1) * level.slots[:, slot]
        return np.asarray(inputs * _left_after_the_hour(state.decays_s))

    def _spread_other_types(self) -> Floats:
        """What the types other than the target add to each decaying layer in a usual hour."""
        model = self._model
        total = np.zeros((len(self._decaying), len(model.grid)))
        cells = model.grid.cell_of(model.history.lon, model.history.lat)
        kinds = model.history.rows["kind"]
        for kind in set(range(len(model.types))) - {self._target}:
            counts = np.bincount(cells[(kinds == kind) & (cells >= 0)], minlength=len(model.grid))
            if self._level is None:
                per_hour = counts.sum() * HOUR / (model.end - model.start)
            else:
                per_hour = self._level.level.usual_rates[kind]
            spectra = [self._spectrum(number, kind) for number in self._decaying]
            total += self._spread(counts * per_hour / max(counts.sum(), 1), spectra)
        return total

    def _spectrum(self, number: int, kind: int) -> Floats:
        """The Fourier transform of the stencil that layer `number` gives to an incident of one kind."""
        stencil = blend(self._model.stencils, self._model.layers[number].weights[kind])
        padded = np.zeros(self._fft_shape, np.float32)
        padded[: len(stencil), : len(stencil)] = stencil
        # With its centre at the origin, the stencil does not shift the surface that it is convolved with.
        radius = len(stencil) // 2
        centred = np.roll(padded, (-radius, -radius), axis=(0, 1))
        return np.asarray(fft.rfft2(centred))

    def _spread(self, surface: Floats, spectra: list[Floats]) -> Floats:
        """The surface convolved with each of the stencils whose `spectra` are given, as a row of cells for each."""
        mask = self._model.grid.mask
        raster = np.zeros(mask.shape, np.float32)
        raster[mask] = surface
        source = fft.rfft2(raster, self._fft_shape)
        spread = np.empty((len(spectra), len(surface)))
        for row, spectrum in zip(spread, spectra, strict=True):
            convolved = fft.irfft2(source * spectrum, self._fft_shape)
            row[:] = convolved[: mask.shape[0], : mask.shape[1]][mask]
        return spread


def _left_after_the_hour(decays_s: Floats) -> Floats:
    """The share of a deposit that is left at the end of an hour, averaged over when in the hour it was made."""
    return -np.expm1(-HOUR / decays_s) * decays_s / HOUR
