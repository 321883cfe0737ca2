"""Reconciles new reports with the incidents that a model already carries, so that none counts twice."""

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Bools, Ints
from nearcast.model.data.incidents import Incidents, precedence


class Overlap:
    """A report is the model's own incident if it has the same id, or the same second, cell and type.

    The second rule serves files whose ids are not the feed's. Such ids may also clash with the feed's by
    chance, so a plain report from after the fit is always new.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._by_key = np.argsort(model.history.rows["key"], kind="stable")
        self._keys = model.history.rows["key"][self._by_key]
        self._prints = np.sort(self._fingerprints(model.history))

    def effect(self, reports: Incidents) -> tuple[Incidents, Ints]:
        """For one report of each id: those that add to the model's history, and the rows they replace."""
        reports = self._model.screen.grouped(reports)
        model = self._model
        rows = reports.rows
        # Of rows whose ids clash, the last is the likeliest to be the feed's.
        at = np.maximum(np.searchsorted(self._keys, rows["key"], side="right") - 1, 0)
        same_id = self._keys[at] == rows["key"]
        own = self._by_key[at]
        lead = precedence(rows) - precedence(model.history.rows[own])
        replaces = same_id & (lead > 0)
        fitted = reports.time < model.end
        copy = same_id & ((lead < 0) | (lead == 0) & fitted)
        if fitted.any():
            copy[fitted] |= self._in_history(reports[fitted])
        adds = (replaces | ~copy) & ~rows["retracted"] & (reports.time >= model.start)
        return reports[adds], own[replaces]

    def merged(self, reports: Incidents) -> Incidents:
        """The final facts: the model's history, as the reports extend and correct it."""
        added, replaced = self.effect(reports)
        kept = np.ones(len(self._model.history), bool)
        kept[replaced] = False
        return Incidents.joined([self._model.history[kept], added])

    def is_news(self, reports: Incidents) -> Bools:
        """For reports that have no ids: whether each adds to the model's history."""
        news = reports.time >= self._model.start
        if (fitted := news & (reports.time < self._model.end)).any():
            news[fitted] = ~self._in_history(self._model.screen.grouped(reports[fitted]))
        return news

    def _in_history(self, reports: Incidents) -> Bools:
        prints = self._fingerprints(reports)
        at = np.minimum(np.searchsorted(self._prints, prints), len(self._prints) - 1)
        return np.asarray(self._prints[at] == prints)

    def _fingerprints(self, incidents: Incidents) -> Ints:
        cells = self._model.grid.cell_of(incidents.lon, incidents.lat)
        kinds = incidents.kinds_in(self._model.types)
        places = incidents.time * (len(self._model.grid) + 1) + cells + 1
        return np.asarray(places * (len(self._model.types) + 1) + kinds + 1)
