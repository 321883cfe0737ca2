"""Counts on a square grid from Clark & Dixon's equations, written out plainly and sharing no code with nearcast."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.lattice.data import Lattice


def rook_pairs(side):
    index = np.arange(side * side).reshape(side, side)
    return np.vstack([np.column_stack([a[:, :-1].ravel(), a[:, 1:].ravel()]) for a in (index, index.T)])


def neighbour_matrix(pairs, areas):
    matrix = np.zeros((areas, areas))
    matrix[tuple(pairs.T)] = 1
    return matrix + matrix.T


def car_covariance(pairs, areas, sigma, zeta, weighted):
    matrix = neighbour_matrix(pairs, areas)
    return sigma**2 * np.linalg.inv(
        np.diag(np.maximum(matrix.sum(1), 1) if weighted else np.ones(areas)) - zeta * matrix
    )


@dataclass(frozen=True)
class Truth:
    eta: float = 0.0
    kappa: float = 0.0
    psi: float = 0.0
    sigma_space: float = 0.0
    zeta: float = 0.9
    sigma_noise: float = 0.0
    rho: float = 0.0
    sigma_time: float = 0.0
    intercept: float = 0.0
    slope: float = 0.0
    swing: float = 0.0
    trend: float = 0.0
    weighted: bool = True

    def run(self, rng, logs, periods, matrix=None):
        """From each area's log background. The first period has that alone."""
        counts = []
        carried = 0
        shock = rng.normal() * self.sigma_time / (1 - self.rho**2) ** 0.5
        for period in range(periods):
            effect = shock + self.swing * np.cos(2 * np.pi * period / 12) + self.trend * (period - (periods - 1) / 2)
            rate = carried + np.exp(logs + effect + self.sigma_noise * rng.standard_normal(logs.shape))
            counts.append(rng.poisson(rate))
            carried = self.eta * counts[-1] + self.kappa * rate
            if self.psi:
                carried += self.psi * (matrix @ rate / matrix.sum(1) - rate)
            shock = self.rho * shock + self.sigma_time * rng.normal()
        return np.array(counts, float)

    def simulate(self, side, periods, seed):
        rng = np.random.default_rng(seed)
        pairs = rook_pairs(side)
        areas = side * side
        field = np.linalg.cholesky(car_covariance(pairs, areas, 1, self.zeta, self.weighted)) @ rng.standard_normal(
            areas
        )
        x = rng.normal(5, 2, areas)
        logs = self.intercept + self.slope * x + self.sigma_space * field
        counts = self.run(rng, logs, periods, neighbour_matrix(pairs, areas))
        names = tuple(str(number + 1) for number in range(areas))
        return Lattice(names, counts, pairs, np.zeros(periods + 1), {"x": x} if self.slope else {})
