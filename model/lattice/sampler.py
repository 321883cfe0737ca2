"""The exact posterior, by the No-U-Turn sampler of nutpie, with ArviZ's diagnostics."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from nearcast.model.arrays import CORES, Floats
from nearcast.model.em import Progress, silent
from nearcast.model.errors import NearcastError
from nearcast.model.lattice.density import Density
from nearcast.model.lattice.problem import Draws

MOST_R_HAT, LEAST_ESS = 1.01, 400


@dataclass(frozen=True)
class Mixing:
    """Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021), by parameter."""

    chains: int
    draws: int
    divergences: int
    r_hat: dict[str, float]
    ess: dict[str, float]

    @property
    def sound(self) -> bool:
        return not self.divergences and max(self.r_hat.values()) <= MOST_R_HAT and min(self.ess.values()) >= LEAST_ESS


def libraries() -> tuple[Any, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version
            import arviz
            import nutpie.compiled_pyfunc
    except ImportError:
        raise NearcastError(
            "The sampler is not installed. Install nearcast with its lattice extra (in a checkout, "
            "pip install '.[lattice]'), or use --method laplace."
        ) from None
    return nutpie, arviz


def _looseness(near: Draws) -> float:
    """The share of what is known about a noise term that comes from its prior."""
    values = near.values.at(0)
    rate = np.exp(near.levels[0]) * np.exp(near.problem.lattice.offsets).mean()
    return float(np.mean(1 / (1 + values.sigma_noise**2 * rate * (1 - values.eta - values.kappa) ** 2)))


def sample(near: Draws, chains: int, draws: int, seed: int, progress: Progress = silent) -> tuple[Draws, Mixing]:
    """`near` is a fast fit of the same problem. It only places and scales the chains, and cannot bias them."""
    (nutpie, arviz), density = libraries(), Density(near.problem, _looseness(near))
    tune, done = int(np.clip(draws, 200, 400)), [0]

    def log_density(position: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            try:
                return density(position)
            except ArithmeticError:
                return -np.inf, np.zeros(density.size)

    def keep(position: Floats) -> dict[str, Floats]:
        done[0] += 1
        return {"kept": position[: density.kept].copy()}

    model = nutpie.compiled_pyfunc.from_pyfunc(
        density.size,
        lambda: log_density,
        lambda *_: keep,
        [np.dtype(np.float64)],
        [(density.kept,)],
        ["kept"],
        make_initial_point_fn=lambda seed: density.start(near, np.random.default_rng(seed)),
    )
    options = {"draws": draws, "tune": tune, "chains": chains, "cores": min(chains, CORES), "seed": seed}
    # The many noise terms turn back long before η, κ and σ have moved, and would end each path too soon.
    options["mindepth"] = 6 if density.size > density.kept else 0
    running, trace = nutpie.sample(model, **options, save_warmup=False, progress_bar=False, blocking=False), None
    try:
        while trace is None:
            try:
                trace = running.wait(timeout=0.5)
            except TimeoutError:
                progress(f"Sampling: {done[0]:,} of {chains * (tune + draws):,}")
    except KeyboardInterrupt:
        running.abort()
        raise
    found = density.draws(trace.posterior["kept"].values.reshape(chains * draws, -1))
    by_chain = {name: values.reshape(chains, draws) for name, values in found.named().items()}
    r_hat, ess = (
        {name: float(measure(values)) for name, values in by_chain.items()} for measure in (arviz.rhat, arviz.ess)
    )
    return found, Mixing(chains, draws, int(trace.sample_stats["diverging"].sum()), r_hat, ess)
