"""The fit's compiled parts again in plain NumPy and SciPy: layer sums from neighbour pairs, and the likelihood.

Tests check the kernels against these, and the speed benchmark uses them as the baseline.
"""

import numpy as np
from scipy.spatial import cKDTree

from nearcast.model.fit.default.features import DAYPARTS, DECAYS_DAYS, Features
from nearcast.model.fit.default.shares import Shares

QUERIES_AT_ONCE = 5000


class NumpyFeatures(Features):
    def raw_sums(self, type_index, spread):
        stencil = self.stencils[spread]
        sources = self.sources[type_index]
        positions = self.bins.grid.positions
        radius = len(stencil) // 2
        tree = cKDTree(positions[sources.cells])
        parts = sources.parts
        decays = np.array(list(DECAYS_DAYS.values())) * 86400
        fades = np.exp(-np.arange(self.count) * 3600 / decays[:, None])
        left = np.exp(-sources.ages_s / decays[:, None])
        sums = np.zeros((len(decays) + len(DAYPARTS), len(self.hours)), np.float32)
        for first in range(0, len(self.hours), QUERIES_AT_ONCE):
            span = slice(first, first + QUERIES_AT_ONCE)
            places = positions[self.cells[span]]
            hours = self.hours[span]
            pairs = cKDTree(places).sparse_distance_matrix(tree, radius + 0.5, p=np.inf, output_type="ndarray")
            query = pairs["i"].copy()
            source = pairs["j"].copy()
            flat = places @ [len(stencil), 1], positions[sources.cells] @ [len(stencil), 1]
            weight = stencil.ravel()[flat[0][query] - flat[1][source] + stencil.size // 2]
            lag = hours[query] - sources.hours[source]
            kept = weight * ((lag > 0) | (lag <= -self.left_out))
            by_part = np.bincount(parts[source] * len(hours) + query, kept, len(DAYPARTS) * len(hours))
            sums[len(decays) :, span] = by_part.reshape(len(DAYPARTS), -1)
            query, source, weight, lag = (column[lag > 0] for column in (query, source, weight, lag))
            for lane in range(len(decays)):
                sums[lane, span] = np.bincount(query, weight * fades[lane][lag - 1] * left[lane][source], len(hours))
        return np.ascontiguousarray(sums.T)


class NumpyShares(Shares):
    def evaluate(self, parameters):
        weights, powers = self.split(parameters)
        value = 0.0
        gradient = np.zeros(len(parameters))
        for (values, mixture, sampled), active in zip(self.strata, self.active, strict=True):
            table = np.zeros((len(powers), len(values)), np.float32)
            table[self.factors[active], self.columns[active]] = weights[active]
            sums = 1 + table @ values
            logs = np.vstack([mixture, np.log(sums[1:])])
            scores = powers @ logs
            struck = sampled == 0
            mass = sampled * np.exp(np.clip(scores, -300, 300))
            value += scores[struck].sum() - struck.sum() * np.log(mass.sum())
            excess = struck - mass * struck.sum() / mass.sum()
            credit = (values @ (excess.astype(np.float32) / sums).T)[self.columns, self.factors]
            gradient += np.concatenate([credit * active * weights * powers[self.factors], logs @ excess * powers])
        return value, gradient
