"""LightGBM on the same layers, as the accuracy to match.

Trees cannot score 108,000 cells in every hour, so both models are scored on one sample of cell-hours.
"""

from dataclasses import replace

import lightgbm
import numpy as np

from benchmarks.cities import Case
from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.evaluate.resampling import ratio_estimate
from nearcast.model.evaluate.scores import Estimate
from nearcast.model.fit.default.bins import bin_incidents
from nearcast.model.fit.default.case_control import CaseControlSample, draw_sample
from nearcast.model.fit.default.corrections import column_values, terms_for
from nearcast.model.fit.default.features import Features, memories_for
from nearcast.model.fit.default.method import stencils_for
from nearcast.model.fit.training import recorded_hours
from nearcast.model.fit.training_set import Training

SETTINGS = [{"num_leaves": leaves, "min_data_in_leaf": least} for leaves, least in ((6, 200), (15, 100), (31, 50))]
COMMON = {"objective": "binary", "learning_rate": 0.04, "feature_fraction": 0.4, "lambda_l2": 20, "verbose": -1}


def layers_at(training: Training, sample: CaseControlSample, model: Model, causal: bool) -> Floats:
    """Every column that the factors use, the fitted mixture, and the part of the day."""
    bins = bin_incidents(training, training.calendar)
    features = Features(bins, stencils_for(training.grid.cell_m), sample.hours, sample.cells)
    features.left_out = features.count if causal else features.left_out
    terms = terms_for(len(model.types), memories_for(bins))
    features.compute((type_index, term.spread) for term in terms for type_index in term.type_indices)
    mixture = sum(
        model.fit.parameters.get(f"{model.types[type_index]}/{spread}/{memory}", 0) * values
        for (type_index, spread, memory), values in features.values.items()
    )
    columns = [column_values(features, *column) for column in dict.fromkeys(term.column for term in terms)]
    return np.column_stack([*columns, mixture, features.part_of_hour[sample.hours]]).astype(np.float32)


def fit_trees(training: Training, model: Model) -> lightgbm.Booster:
    """Every fifth week chooses the size and number of the trees, which are then fitted on all."""
    sample = draw_sample(bin_incidents(training, training.calendar))
    values = layers_at(training, sample, model, causal=False)
    struck = sample.weights == 0
    weights = np.where(struck, 1, sample.weights * np.bincount(sample.strata)[sample.strata] / len(training.grid))
    held = sample.hours // (7 * 24) % 5 == 0

    def data(rows: Ints | slice) -> lightgbm.Dataset:
        return lightgbm.Dataset(values[rows], struck[rows], weight=weights[rows])

    trials = []
    for settings in SETTINGS:
        stop = [lightgbm.early_stopping(40, verbose=False)]
        trial = lightgbm.train(COMMON | settings, data(~held), 2000, [data(held)], callbacks=stop)
        trials.append((trial.best_score["valid_0"]["binary_logloss"], trial.best_iteration, settings))
    _, rounds, settings = min(trials, key=lambda trial: trial[0])
    return lightgbm.train(COMMON | settings, data(slice(None)), rounds)


def scored(sample: CaseControlSample, scores: Floats, cells: int) -> tuple[Floats, Floats]:
    """For each incident: the log of its share over a flat map's, and the share of cells ranked above it."""
    above = np.zeros(len(scores))
    for stratum in np.unique(sample.strata):
        rows = np.flatnonzero(sample.strata == stratum)
        rows = rows[np.argsort(-scores[rows], kind="stable")]
        above[rows] = np.cumsum(sample.weights[rows]) / cells
    totals = np.bincount(sample.strata, sample.weights * np.exp(scores)) / cells
    return (scores - np.log(totals[sample.strata]))[sample.cases], above[sample.cases]


def compare_with_trees(case: Case, model: Model) -> dict[str, tuple[float, float, Estimate]]:
    """For each score: nearcast's, the trees', and their paired difference."""
    start, split, end = case.times
    training = replace(case.training(), calendar=model.calendar)
    booster = fit_trees(training, model)

    def period(first: int) -> Training:
        history = case.incidents.between(first, end).with_types(model.types).by_time()
        history = history[model.grid.cell_of(history.lon, history.lat) >= 0]
        cells = model.grid.cell_of(history.lon, history.lat)
        return Training(
            history, model.grid, model.calendar, first, end, cells, recorded_hours(history.time, first, end)
        )

    test = draw_sample(bin_incidents(period(split), model.calendar))
    whole = period(start)
    values = layers_at(whole, replace(test, hours=test.hours + (split - start) // HOUR), model, causal=True)
    engine = Engine(model)
    ours = np.zeros(len(test.hours))
    engine.add(whole.history)
    for hour in np.unique(test.hours):
        surface = engine.expected(split + int(hour) * HOUR)
        rows = slice(*np.searchsorted(test.hours, [hour, hour + 1]))
        ours[rows] = np.log(surface[test.cells[rows]] / surface.mean())

    both = [scored(test, scores, len(model.grid)) for scores in (ours, booster.predict(values, raw_score=True))]
    by_score = {"spatial gain": [gain for gain, _ in both]}
    by_score |= {f"hit % in top {top}%": [100.0 * (above < top / 100) for _, above in both] for top in (1, 10)}
    hours = test.hours[test.cases]
    return {
        name: (a.mean(), b.mean(), ratio_estimate(np.bincount(hours, a - b), np.bincount(hours).astype(float)))
        for name, (a, b) in by_score.items()
    }
