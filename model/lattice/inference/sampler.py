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
from nearcast.model.data.extras import needing_extra
from nearcast.model.data.phrases import Parameter, Phrase
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.threads import CORES
from nearcast.model.lattice.inference.density import Density
from nearcast.model.lattice.problem import Draws

MOST_R_HAT = 1.01
LEAST_ESS = 400
_SIZE_WORTH_A_PROCESS = 1000  # numbers in a position
_LEAST_TUNING_DRAWS = 200
_MOST_TUNING_DRAWS = 400
_BYTES_PER_NUMBER = 16  # a float64 in the position, and another in the gradient
_ASSUMED_ROOM_BYTES = 8 << 30  # where the system does not tell the size of its memory
_PROGRESS_INTERVAL_S = 0.5


@dataclass(frozen=True)
class Mixing:
    """How well the chains mixed.

    For each parameter, `r_hat` is the rank-normalised split R-hat and `ess` the bulk effective sample size
    (Vehtari et al. 2021).
    """

    chains: int
    draws: int
    divergences: int
    r_hat: dict[str, float]
    ess: dict[str, float]

    @property
    def sound(self) -> bool:
        """Whether the chains count as converged."""
        return not self.divergences and max(self.r_hat.values()) <= MOST_R_HAT and min(self.ess.values()) >= LEAST_ESS


def libraries() -> tuple[Any, Any]:
    """The modules nutpie and arviz. They are optional, so their absence is an error that says how to install them."""
    alternative = Phrase("Or use ", Parameter("method", "laplace"), ".")
    with needing_extra("lattice", "The sampler", alternative), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version
        import arviz
        import nutpie.compiled_pyfunc
    return nutpie, arviz


def _looseness(near: Draws) -> float:
    """The power `loose` for `Density`: the share of what is known about a noise term that comes from its prior.

    A share over a half is rounded up to one. Anything less would leave a funnel at σ = 0, in which a chain can
    stick.
    """
    values = near.problem.bounded(np.median(near.theta, axis=0))[0]
    rate = np.exp(near.levels.mean(0)) * np.exp(near.problem.lattice.offsets).mean()
    share = float(np.mean(1 / (1 + values.sigma_noise**2 * rate * (1 - values.eta - values.kappa) ** 2)))
    return 1.0 if share > 0.5 else share


_tally: Any = None
"""In a process that runs chains, the count of draws that it shares with the others."""


def _join(tally: Any) -> None:
    """Prepares a process of the pool to run chains."""
    global _tally
    _tally = tally
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    threadpool_limits(1, "blas")


def _chain(density: Density, start: Floats, tune: int, draws: int, seed: int) -> tuple[Floats, int]:
    """Runs one chain, and returns the kept part of each draw and the number of divergences."""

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

    nutpie, _ = libraries()
    model = nutpie.compiled_pyfunc.from_pyfunc(
        density.size,
        lambda: log_density,
        lambda *_: keep,
        [np.dtype(np.float64)],  # the type, shape and name of what `keep` returns
        [(density.kept,)],
        ["kept"],
        make_initial_point_fn=lambda _: start,
    )
    trace = nutpie.sample(
        model,
        draws=draws,
        tune=tune,
        seed=seed,
        mindepth=density.least_depth,
        chains=1,
        cores=1,
        save_warmup=False,
        progress_bar=False,
    )
    if trace.posterior.sizes["draw"] < draws:  # nutpie answers Ctrl-C with the draws so far
        raise KeyboardInterrupt
    return trace.posterior["kept"].values[0], int(trace.sample_stats["diverging"].sum())


def _processes(density: Density, length: int, chains: int) -> int:
    """How many chains of `length` draws can run at once, on the cores and in half of the memory.

    nutpie holds each draw's whole position and gradient until its chain ends.
    """
    needed_bytes = _BYTES_PER_NUMBER * density.size * length
    room_bytes = _ASSUMED_ROOM_BYTES
    if hasattr(os, "sysconf"):
        room_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    if needed_bytes > room_bytes:
        raise NearcastError(
            f"One chain would take {needed_bytes / 1e9:.0f} GB, over half of this machine's memory. Give fewer ",
            Parameter("draws"),
            " and more ",
            Parameter("chains"),
            ", or use ",
            Parameter("method", "laplace"),
            ".",
        )
    return min(chains, CORES, room_bytes // needed_bytes)


def sample(near: Draws, chains: int, draws: int, seed: int, progress: Progress = silent) -> tuple[Draws, Mixing]:
    """Draws from the exact posterior, and how well their chains mixed.

    `near` is a fast fit of the same problem. It only places and scales the chains, and cannot bias them.
    """
    _, arviz = libraries()
    density = Density(near.problem, _looseness(near))
    rng = np.random.default_rng(seed)
    tune = int(np.clip(draws, _LEAST_TUNING_DRAWS, _MOST_TUNING_DRAWS))
    jobs = [(density, density.start(near, rng), tune, draws, int(rng.integers(2**32))) for _ in range(chains)]
    processes = _processes(density, tune + draws, chains)
    if density.size < _SIZE_WORTH_A_PROCESS:
        done: list[tuple[Floats, int]] = []
        for job in jobs:
            progress(f"Sampling: chain {len(done) + 1} of {chains}")
            done.append(_chain(*job))
    else:
        # The chains get processes, because threads would queue for the interpreter's lock.
        context = multiprocessing.get_context("spawn")
        tally = context.Value("q", 0)
        with ProcessPoolExecutor(processes, context, _join, (tally,)) as pool:
            running = [pool.submit(_chain, *job) for job in jobs]
            try:
                while wait(running, _PROGRESS_INTERVAL_S).not_done:
                    progress(f"Sampling: draw {tally.value:,} of {chains * (tune + draws):,}")
                done = [chain.result() for chain in running]
            except BrokenProcessPool:
                raise NearcastError(
                    "A chain's process was killed, perhaps for memory. Give fewer ", Parameter("draws"), "."
                ) from None
            except KeyboardInterrupt:
                for process in context.active_children():
                    process.terminate()
                raise
    found = density.draws(np.vstack([kept for kept, _ in done]))
    by_chain = {name: values.reshape(chains, draws) for name, values in found.named().items()}
    r_hat = {name: float(arviz.rhat(values)) for name, values in by_chain.items()}
    ess = {name: float(arviz.ess(values)) for name, values in by_chain.items()}
    divergences = sum(count for _, count in done)
    return found, Mixing(chains, draws, divergences, r_hat, ess)
