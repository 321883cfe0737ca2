"""Fits a lattice model, and gathers what is reported of it."""

from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nearcast.model.data.errors import TooLittleDataError
from nearcast.model.data.progress import Progress
from nearcast.model.lattice.checks import predictive_checks
from nearcast.model.lattice.data import Family, Lattice, Spec, Start
from nearcast.model.lattice.inference.fast_fit import FastFit, fit_fast
from nearcast.model.lattice.inference.sampler import libraries, sample
from nearcast.model.lattice.moments import implied
from nearcast.model.lattice.problem import Draws, LatticeProblem
from nearcast.service.lattice.choices import Inference, InferenceMethod


def estimates(draws: Draws) -> dict[str, dict[str, float]]:
    """Posterior medians and central 95% intervals."""
    found = {}
    for name, values in draws.named().items():
        median, low, high = np.quantile(values, [0.5, 0.025, 0.975]).tolist()
        found[name] = {"estimate": median, "low": low, "high": high}
    return found


def _other_start(problem: LatticeProblem, fit: FastFit, seed: int, progress: Progress) -> dict[str, Any] | None:
    """η, κ and the gain in log evidence from a fast fit with the other `Start`. CAR-ANOVA has no start, and gives
    None.
    """
    if problem.spec.family is Family.CAR_ANOVA:
        return None
    (start,) = set(Start) - {problem.spec.start}
    other = fit_fast(LatticeProblem(problem.lattice, replace(problem.spec, start=start)), seed, progress)
    found = {name: value for name, value in estimates(other.draws).items() if name in ("eta", "kappa")}
    gain = other.log_evidence - fit.log_evidence
    return {"start": start, "converged": other.converged, "parameters": found, "log_evidence_gain": gain}


def analyse(lattice: Lattice, spec: Spec, how: Inference, progress: Progress) -> tuple[Draws, dict[str, Any]]:
    """The posterior draws, and the report of the fit that is printed as text or as JSON."""
    problem = LatticeProblem(lattice, spec)
    mixing = None
    if how.method is InferenceMethod.NUTS:
        libraries()  # so that a missing sampler is reported before any time is spent
    # The matrices are too small for BLAS's threads, which would only spin beside the fit's own.
    with threadpool_limits(1, "blas"):
        fit = fit_fast(problem, how.seed, progress)
        draws = fit.draws
        if how.method is InferenceMethod.NUTS:
            draws, mixing = sample(draws, how.chains, how.draws, how.seed, progress)
        if not all(np.isfinite(values).all() for values in draws.named().values()):
            raise TooLittleDataError("These counts leave the model undetermined. Give more, or choose a simpler one.")
        other_start = _other_start(problem, fit, how.seed, progress)
        checks = predictive_checks(draws, how.seed, progress=progress)
        checks_with_new_field = None
        if "sigma_space" in problem.names:
            checks_with_new_field = predictive_checks(draws, how.seed, new_field=True, progress=progress)
        return draws, {
            "model": spec.family,
            "method": how.method,
            "start": None if spec.family is Family.CAR_ANOVA else spec.start,
            "areas": problem.areas,
            "periods": problem.periods,
            "incidents": int(problem.counts.sum()),
            "unknown_counts": int((1 - problem.seen).sum()),
            "islands": lattice.islands if len(lattice.pairs) else [],
            "converged": fit.converged if mixing is None else mixing.sound,
            "parameters": estimates(draws),
            "sampler": mixing,
            "other_start": other_start,
            "checks": checks,
            "checks_with_new_field": checks_with_new_field,
            "moments": implied(draws),
        }
