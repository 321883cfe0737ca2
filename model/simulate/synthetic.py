"""A made-up city whose true process is known, for the demo, the tests and the benchmarks."""

from dataclasses import dataclass

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.incidents import Incidents, keys_of
from nearcast.model.data.times import DAY, HOUR, to_local

_METRES_PER_DEGREE = 111_200


@dataclass(frozen=True)
class City:
    """A round town where incidents gather at addresses, peak in the evening, and breed near repeats.

    Each burglary has `branching_ratio` offspring on average. Thefts share the addresses, and so tell
    where the risk is. Noise complaints fall anywhere, and tell nothing.
    """

    lon: float = -87.2
    lat: float = 42.6
    timezone: str = "America/Chicago"
    radius_m: float = 2000
    addresses: int = 400
    burglaries_per_day: float = 12
    thefts_per_day: float = 30
    complaints_per_day: float = 6
    branching_ratio: float = 0.3
    decay_days: float = 7
    bandwidth_m: float = 75
    daily_swing: float = 0.6

    def boundary(self) -> BaseGeometry:
        angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
        return shapely.Polygon(self._degrees(self.radius_m * np.exp(1j * angles)))

    def simulate(self, start: int, end: int, seed: int) -> Incidents:
        """The cluster algorithm: background incidents first, then one generation of offspring at a time."""
        rng = np.random.default_rng(seed)
        districts = self._anywhere(rng, 8) * 0.8
        sites = rng.choice(districts, self.addresses) + self._gaussian(rng, self.addresses, self.radius_m / 5)
        appeal = rng.gamma(0.7, size=self.addresses)

        def background(per_day: float) -> tuple[Ints, Floats]:
            times = rng.integers(start, end, rng.poisson(2 * per_day * (end - start) / DAY))
            return self._thinned(rng, times, rng.choice(sites, len(times), p=appeal / appeal.sum()), end)

        generation = background(self.burglaries_per_day * (1 - self.branching_ratio))
        parts = [("theft", *background(self.thefts_per_day))]
        while len(generation[0]):
            parts.append(("burglary", *generation))
            children = rng.poisson(2 * self.branching_ratio, len(generation[0]))
            places = np.repeat(generation[1], children)
            times = np.repeat(generation[0], children) + rng.exponential(self.decay_days * DAY, len(places)).astype(
                np.int64
            )
            generation = self._thinned(rng, times, places + self._gaussian(rng, len(times), self.bandwidth_m), end)
        count = rng.poisson(self.complaints_per_day * (end - start) / DAY)
        parts.append(("noise complaint", rng.integers(start, end, count), self._anywhere(rng, count)))

        types = [name for name, times, _ in parts for _ in times]
        lon, lat = np.round(self._degrees(np.concatenate([places for *_, places in parts])), 6).T
        incidents = Incidents.of(np.concatenate([times for _, times, _ in parts]), lon, lat, types).by_time()
        incidents.rows["key"] = keys_of(map(str, range(len(incidents))))
        return incidents

    def _thinned(self, rng: np.random.Generator, times: Ints, places: Floats, end: int) -> tuple[Ints, Floats]:
        """Half are kept on average, by time of day; none after the end or outside the town."""
        hour = to_local(times, self.timezone) % DAY // HOUR
        chance = (1 + self.daily_swing * np.cos(2 * np.pi * (hour - 20) / 24)) / 2
        kept = (rng.random(len(times)) < chance) & (times < end) & (np.abs(places) < 0.99 * self.radius_m)
        return times[kept], places[kept]

    # Places are complex numbers: metres east plus i times metres north of the centre.
    def _anywhere(self, rng: np.random.Generator, count: int) -> Floats:
        radii = 0.99 * self.radius_m * np.sqrt(rng.random(count))
        return np.asarray(radii * np.exp(2j * np.pi * rng.random(count)))

    @staticmethod
    def _gaussian(rng: np.random.Generator, count: int, sigma_m: float) -> Floats:
        return np.asarray(sigma_m * (rng.standard_normal(count) + 1j * rng.standard_normal(count)))

    def _degrees(self, places: Floats) -> Floats:
        east = places.real / np.cos(np.radians(self.lat))
        return np.column_stack([self.lon + east / _METRES_PER_DEGREE, self.lat + places.imag / _METRES_PER_DEGREE])
