"""Forecasts of more than an hour, which count the offspring of incidents that have not happened yet.

A copy of the state is stepped forward an hour at a time, and each hour's expected incidents are deposited
into it as if they had happened. That is the expectation of a linear model and of the level. For a product
of factors it is the mean-field approximation. Other types are taken to go on at their rates and places
during the fit, and the permanent maps to stay as they are.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from nearcast.model.compiled.calendar import SLOTS
from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.stencils import blend
from nearcast.model.data.arrays import Floats, Ints, Rows
from nearcast.model.data.times import HOUR, local_at
from nearcast.model.engine.adjustment import adjust
from nearcast.model.engine.expected_reports import ExpectedReports
from nearcast.model.engine.kernels import TIME
from nearcast.model.engine.layers import Layers
from nearcast.model.engine.level_state import LevelState
from nearcast.model.engine.old_layers import spectrum_of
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
        self._takes = np.array([model.layers[number].takes for number in self._decaying], bool).reshape(-1, SLOTS)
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
        reports = ExpectedReports(model, start, count)
        spread_from = np.zeros(len(model.grid))
        for hour, time in enumerate(range(start, start + count * HOUR, HOUR)):
            slot = calendar.slot_of_local(local_at(time + HOUR // 2, calendar.timezone))
            scales = layers.hourly(slot) * layers.faded(time)
            shape = layers.combine(scales)
            chronic = layers.combine(scales * ~layers.decaying)
            for cells, multipliers in adjust(shape, model, changes):
                chronic[cells] *= multipliers
            size = calendar.factors[slot] * (1 if level is None else level.rate(pending, slot) / shape.sum())
            yield size * shape, size * chronic

            shares = shape / shape.sum()
            if np.abs(shares - spread_from).sum() / 2 > _RESPREAD_SHARE:
                spread_from = shares
                offspring = self._spread(shares, self._target_spectra)
            reports.expect(hour, size * shape.sum())

            end = time + HOUR
            due = waiting[(waiting[:, TIME] >= time) & (waiting[:, TIME] < end)]
            layers.deposit(due)
            layers.rebase(end)
            self._deposit_expected(layers, end, reports, hour, offspring)
            if level is not None:
                pending = pending * np.exp(-HOUR / level.decays_s) + level.offspring(due, end)
                pending += self._level_offspring(level, reports, hour)

    def _deposit_expected(self, layers: Layers, end: int, reports: ExpectedReports, hour: int, spread: Floats) -> None:
        """Add to the decaying layers the reports that are expected in the hour up to `end`.

        `spread` is what one target incident adds to each layer.
        """
        decaying = self._decaying
        targets, others = reports.arriving(hour, layers.decays_s[decaying], self._takes) / layers.faded(end)[decaying]
        for row, number in enumerate(decaying):
            layers.state[number] += targets[row] * spread[row] + others[row] * self._from_others[row]

    def _level_offspring(self, state: LevelState, reports: ExpectedReports, hour: int) -> Floats:
        """For each of the level's sums, the offspring that an hour's expected reports leave to come at its end."""
        level = state.level
        targets, others = reports.arriving(hour, state.decays_s, level.slots)
        from_others = np.delete(level.weights * level.usual_rates, self._target, axis=1).sum(1)
        return np.asarray(targets * level.weights[:, self._target] + others * from_others)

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

    def _spectrum(self, number: int, kind: int) -> Rows:
        """The Fourier transform of the stencil that layer `number` gives to an incident of one kind."""
        stencil = blend(self._model.stencils, self._model.layers[number].weights[kind])
        return spectrum_of(stencil.astype(np.float32), self._fft_shape)

    def _spread(self, surface: Floats, spectra: list[Rows]) -> Floats:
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
