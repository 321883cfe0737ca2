"""The Chicago fit and forecast, beside NumPy and the-hawkes-package."""

import warnings

import numpy as np

from benchmarks.cities import CASTELLON, CHICAGO
from benchmarks.measure import fastest, in_fresh_process, memory_mb, timed
from nearcast.model.data.times import DAY
from nearcast.model.engine.engine import Engine
from nearcast.model.fit.default import method as default_fit
from nearcast.model.fit.default import product_fit
from nearcast.model.fit.default.method import fit_default
from tests.support.numpy_fit import NumpyFeatures, NumpyShares
from tests.support.town import hotspots

PEER_LIMIT_S = 60


def fit(compiled: bool) -> tuple[float, float, float]:
    fit_default(CASTELLON.training(250))  # loads the compiled kernels
    if not compiled:
        default_fit.Features = NumpyFeatures
        product_fit.Shares = NumpyShares
    training = CHICAGO.training()
    seconds, model = timed(lambda: fit_default(training))
    return seconds, memory_mb(), model.fit.log_likelihood


def peer_fit(count: int) -> str:
    """One exponential and one Gaussian, by maximum likelihood, on the first burglaries of the year."""
    import hawkes_package
    from hawkes_package import inference

    training = CHICAGO.training()
    burglaries = np.flatnonzero(training.history.rows["type_index"] == 0)[:count]
    # It refuses tied times.
    days = np.sort((training.history.time[burglaries] - training.start + np.random.default_rng(0).random(count)) / DAY)
    km = (training.grid.positions[training.cells[burglaries]] + 0.5) * 0.075
    sides = np.array(training.grid.mask.shape) * 0.075
    model = inference.spatio_temporal_model(hawkes_package.Rectangle(*sides, origin=(0, 0)))
    history = inference.History(days, km.T, 0.0, float(days[-1]) + 0.01)
    start = [0.5 * count / days[-1] / sides.prod(), 0.05, 0.2, 4.0]
    try:
        with warnings.catch_warnings(action="ignore"):
            seconds, found = timed(
                lambda: inference.fit_mle(inference.SpatioTemporalLogLikelihood(model), history, start)
            )
    except (MemoryError, ValueError) as error:
        return f"refused: {error}"[:200]
    return f"{seconds:.1f} s, {memory_mb():.0f} MB, converged: {found.converged}"


def forecast() -> None:
    model = fit_default(CHICAGO.training())
    engine = Engine(model)
    engine.add(model.history)
    print(f"Applying {len(model.history):,} incidents: {timed(lambda: engine.advance(model.end))[0]:.2f} s")
    state = engine.layers.state
    works = (lambda: hotspots(engine, model.end, 100), lambda: state.sum(axis=0), state.sum)
    ranked, by_cell, in_all = fastest(*works, repeats=300)
    print(
        f"Ranked forecast of {state.shape[1]:,} cells and {len(state)} layers: {1e3 * ranked:.2f} ms, "
        f"{ranked / by_cell:.2f}× state.sum(axis=0), {ranked / in_all:.2f}× state.sum()"
    )
    for hours in (8, 24, 168):
        print(f"Horizon of {hours} h: {fastest(lambda h=hours: engine.expected(model.end, h), repeats=2)[0]:.2f} s")


if __name__ == "__main__":
    ours, plain = (min(in_fresh_process(fit, compiled) for _ in range(3)) for compiled in (True, False))
    for name, (seconds, peak, log_likelihood) in (("nearcast", ours), ("NumPy and SciPy", plain)):
        print(f"Fit, {name}: {seconds:.1f} s, {peak:.0f} MB, log-likelihood {log_likelihood:,.0f}")
    print(f"Ratio: {plain[0] / ours[0]:.1f}×")
    forecast()
    for size in (200, 400, 800, 1600, 3200, 6400, 13_000):
        outcome = in_fresh_process(peer_fit, size, limit_s=PEER_LIMIT_S)
        print(f"the-hawkes-package on {size:,} burglaries: {outcome or f'not done in {PEER_LIMIT_S} s'}", flush=True)
        if outcome is None or outcome.startswith("refused"):
            break
