"""The exact posterior, by the No-U-Turn sampler of nutpie, with ArviZ's diagnostics."""

import multiprocessing
import os
import signal
import warnings
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nearcast.model.data.arrays import Floats
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.threads import CORES
from nearcast.model.lattice.inference.density import Density
from nearcast.model.lattice.problem import Draws

MOST_R_HAT = 1.01
LEAST_ESS = 400
_SIZE_WORTH_A_PROCESS = 1000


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
    """The share of what is known about a noise term that comes from its prior.

    Where that is most of it, it is taken as all. Anything less leaves a funnel at σ = 0, in which a chain can stick.
    """
    values = near.problem.bounded(np.median(near.theta, axis=0))[0]
    rate = np.exp(near.levels.mean(0)) * np.exp(near.problem.lattice.offsets).mean()
    share = float(np.mean(1 / (1 + values.sigma_noise**2 * rate * (1 - values.eta - values.kappa) ** 2)))
    return 1.0 if share > 0.5 else share


_tally: Any = None
"""In a process that runs chains, the count of draws that it shares with the others."""


def _join(tally: Any) -> None:
    global _tally
    _tally = tally
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    threadpool_limits(1, "blas")


def _chain(density: Density, start: Floats, tune: int, draws: int, seed: int) -> tuple[Floats, int]:
    """The kept part of each draw, and the number of divergences."""

    def log_density(position: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            try:
                return density(position)
            except ArithmeticError:
                return -np.inf, np.zeros(density.size)

    def keep(position: Floats) -> dict[str, Floats]:
        if _tally is not None:
            with _tally.get_lock():
                _tally.value += 1
        return {"kept": position[: density.kept].copy()}

    nutpie = libraries()[0]
    kept = ([np.dtype(np.float64)], [(density.kept,)], ["kept"])
    model = nutpie.compiled_pyfunc.from_pyfunc(
        density.size, lambda: log_density, lambda *_: keep, *kept, make_initial_point_fn=lambda _: start
    )
    options = {"draws": draws, "tune": tune, "seed": seed, "mindepth": density.least_depth}
    trace = nutpie.sample(model, **options, chains=1, cores=1, save_warmup=False, progress_bar=False)
    if trace.posterior.sizes["draw"] < draws:  # nutpie answers Ctrl-C with the draws so far
        raise KeyboardInterrupt
    return trace.posterior["kept"].values[0], int(trace.sample_stats["diverging"].sum())


def _processes(density: Density, length: int, chains: int) -> int:
    """nutpie holds each draw's whole position and gradient until its chain ends."""
    needed = 16 * density.size * length
    room = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2 if hasattr(os, "sysconf") else 8 << 30
    if needed > room:
        raise NearcastError(
            f"One chain would take {needed / 1e9:.0f} GB, over half of this machine's memory. Give fewer --draws and "
            "more --chains, or use --method laplace."
        )
    return min(chains, CORES, room // needed)


def sample(near: Draws, chains: int, draws: int, seed: int, progress: Progress = silent) -> tuple[Draws, Mixing]:
    """`near` is a fast fit of the same problem. It only places and scales the chains, and cannot bias them."""
    arviz = libraries()[1]
    density = Density(near.problem, _looseness(near))
    rng = np.random.default_rng(seed)
    tune = int(np.clip(draws, 200, 400))
    jobs = [(density, density.start(near, rng), tune, draws, int(rng.integers(2**32))) for _ in range(chains)]
    processes = _processes(density, tune + draws, chains)
    if density.size < _SIZE_WORTH_A_PROCESS:
        done: list[tuple[Floats, int]] = []
        for job in jobs:
            progress(f"Sampling: chain {len(done) + 1} of {chains}")
            done.append(_chain(*job))
    else:
        # Threads would queue for the interpreter's lock.
        context = multiprocessing.get_context("spawn")
        tally = context.Value("q", 0)
        with ProcessPoolExecutor(processes, context, _join, (tally,)) as pool:
            running = [pool.submit(_chain, *job) for job in jobs]
            try:
                while wait(running, 0.5).not_done:
                    progress(f"Sampling: draw {tally.value:,} of {chains * (tune + draws):,}")
                done = [chain.result() for chain in running]
            except BrokenProcessPool:
                raise NearcastError("A chain's process was killed, perhaps for memory. Give fewer --draws.") from None
            except KeyboardInterrupt:
                for process in context.active_children():
                    process.terminate()
                raise
    found = density.draws(np.vstack([kept for kept, _ in done]))
    by_chain = {name: values.reshape(chains, draws) for name, values in found.named().items()}
    r_hat, ess = ({name: float(measure(v)) for name, v in by_chain.items()} for measure in (arviz.rhat, arviz.ess))
    return found, Mixing(chains, draws, sum(divergences for _, divergences in done), r_hat, ess)
