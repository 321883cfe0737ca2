"""Tables 1 to 3 of Clark & Dixon, the fast fit against the sampler, and a backtest."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from benchmarks.cities import DATA
from benchmarks.measure import single_threaded_pool, timed
from nearcast.model.lattice.checks import Check, predictive_checks
from nearcast.model.lattice.data import Family, Lattice, Spec, Start
from nearcast.model.lattice.forecast import backtest
from nearcast.model.lattice.inference.fast_fit import area_log_likelihoods, fit_fast
from nearcast.model.lattice.inference.sampler import libraries, sample
from nearcast.model.lattice.problem import Draws, LatticeProblem
from nearcast.service.lattice import files
from tests.support.lattices import Truth

CHAINS = 4
DRAWS = 1000
SIMULATIONS = 50
CHECKS = ("morans_i", "variance_to_mean", "roughness", "lag_one_correlation", "maximum", "zeros")
TABLE_1 = ((0.40, 0.22), (0.50, 0.21), (0.50, 0.11), (0.54, 0.09))
_COEFFICIENTS = ("intercept", "beta/log_population", "beta/unemployment", "beta/wealth", "beta/young_men")
TABLE_2 = {
    Family.SCSE: dict(
        zip(_COEFFICIENTS, [(-3.3, -1.0), (0.11, 0.34), (-0.75, 0.17), (0.05, 0.16), (0.006, 0.07)], strict=True)
    )
    | {"eta": (0.04, 0.07), "kappa": (0.31, 0.39), "sigma_space²": (0.40, 0.54), "sigma_noise²": (0.40, 0.47)},
    Family.CAR_ANOVA: dict(
        zip(_COEFFICIENTS, [(-2.3, -0.8), (0.05, 0.30), (-0.8, 0.15), (0.06, 0.18), (0.005, 0.07)], strict=True)
    )
    | {"rho": (0.60, 0.94), "sigma_space²": (0.47, 0.62), "sigma_time²": (0.01, 0.03)},
    Family.INGARCH: dict(
        zip(_COEFFICIENTS, [(-4.2, -3.4), (0.33, 0.46), (0.06, 0.09), (-0.04, 0.01), (0.002, 0.03)], strict=True)
    )
    | {"eta": (0.22, 0.24), "kappa": (0.44, 0.48)},
}
TABLE_3 = {
    Family.SCSE: (0.52, 0.67, 0.60, 0.56, 0.78, 0.40),
    Family.CAR_ANOVA: (0.004, 0, 0, 0, np.nan, np.nan),
    Family.INGARCH: (0, 0, 0.10, 0.23, 0, 0.20),
}
# The paper gives neither the intercept nor the length of its simulation. These are zero, and Chicago's 72.
TRUTH = Truth(eta=0.2, kappa=0.7, sigma_space=0.5, zeta=0.245, weighted=False)


def chicago() -> Lattice:
    if not (folder := DATA / "chicago_lattice").is_dir():
        raise SystemExit(f"No data at {folder}. Set BENCH_DATA; docs/explanation/reproductions.md lists the files.")
    counts = files.read_counts(folder / "counts.csv", None)
    pairs = files.read_neighbours(folder / "neighbours.csv", counts)
    offsets = files.read_offsets(folder / "offsets.csv", counts, False)
    return Lattice(
        counts.areas, counts.values, pairs, offsets, files.read_covariates(folder / "covariates.csv", counts)
    )


def interval(draws: Draws, name: str) -> str:
    low, middle, high = np.quantile(draws.named()[name.rstrip("²")] ** (1 + name.endswith("²")), [0.025, 0.5, 0.975])
    return f"{middle:6.3f} ({low:6.3f}, {high:6.3f})"


def check_row(label: str, checks: dict[str, Check]) -> None:
    rejected = sum(check.rejects for check in checks.values())
    print(f"  {label:<22}", *(f"{checks[name].p_value:6.3f}" for name in CHECKS), f"  {rejected} of 6 reject")


def maximum_likelihood(problem: LatticeProblem) -> str:
    def cost(theta: np.ndarray) -> float:
        return -area_log_likelihoods(
            problem, problem.bounded(theta[:2])[0], problem.design @ theta[2:], np.zeros(0)
        ).sum()

    best = minimize(cost, np.zeros(2 + problem.design.shape[1]), method="BFGS")
    values = problem.bounded(best.x[:2])[0]
    return f"η {values.eta:.3f}, κ {values.kappa:.3f}, log-likelihood {-best.fun:,.0f} less the factorials"


def burglaries(lattice: Lattice, family: Family) -> None:
    problem = LatticeProblem(lattice, Spec(family))
    fit_fast(LatticeProblem(TRUTH.simulate(4, 20, 0), Spec(family)))  # compiles the kernels
    fast_s, fast = timed(lambda: fit_fast(problem).draws)
    sampler_s, (exact, mixing) = timed(lambda: sample(fast, CHAINS, DRAWS, 0))
    print(f"\n{family}. Table 2: paper, sampler, fast fit")
    for name, paper in TABLE_2[family].items():
        print(f"  {name:<22} {paper!s:<15} {interval(exact, name)}  {interval(fast, name)}")
    print(
        f"  Sampler {sampler_s:.1f} s: R-hat at most {max(mixing.r_hat.values()):.3f}, effective draws at least "
        f"{min(mixing.ess.values()):.0f}, {mixing.divergences} divergences. Fast fit {fast_s:.2f} s, "
        f"{sampler_s / fast_s:.0f}× faster."
    )
    for name in {"eta", "kappa"} & set(problem.names):
        share = (exact.named()[name] < np.median(fast.named()[name])).mean()
        print(f"  The fast {name} lies at the {share:.0%} point of the sampler's draws.")
    if family is not Family.CAR_ANOVA:
        other = LatticeProblem(lattice, Spec(family, Start.STATIONARY))
        print(
            "  Stationary start, fast fit:",
            *(f"{name} {interval(fit_fast(other).draws, name)}" for name in ("eta", "kappa")),
        )
    if family is Family.INGARCH:
        print(
            f"  Maximum likelihood: {maximum_likelihood(problem)}\n  With the stationary start: "
            f"{maximum_likelihood(other)}"
        )
        print(
            "  With the spread: psi",
            interval(fit_fast(LatticeProblem(lattice, Spec(family, spread=True))).draws, "psi"),
        )
    print("Table 3:", *CHECKS)
    print(f"  {'paper':<22}", *(f"{p:6.3f}" for p in TABLE_3[family]))
    if family is not Family.INGARCH:
        check_row("a new field", predictive_checks(exact, new_field=True))
    check_row("the fitted region", predictive_checks(exact))


def simulation(seed: int) -> tuple[list[list[bool]], list[float], bool]:
    fast = fit_fast(
        LatticeProblem(TRUTH.simulate(20, 72, seed), Spec(weighted=False, zeta=None, noise=False)), seed
    ).draws
    exact, mixing = sample(fast, 2, 500, seed)
    ends = [{name: np.quantile(v, [0.025, 0.975]) for name, v in draws.named().items()} for draws in (exact, fast)]
    covered = [[low <= getattr(TRUTH, name) <= high for name, (low, high) in each.items()] for each in ends]
    checks = predictive_checks(exact, seed, 200)
    return (
        covered,
        [checks[name].p_value for name in CHECKS[:4]],
        not mixing.divergences and max(mixing.r_hat.values()) < 1.05,
    )


def main() -> None:
    lattice = chicago()
    libraries()
    with threadpool_limits(1):
        for family in Family:
            burglaries(lattice, family)
        shocks = fit_fast(LatticeProblem(lattice, Spec(Family.CAR_ANOVA))).draws.shocks.mean(0)
        for label, problem in {
            "season and trend estimated": LatticeProblem(
                replace(lattice, offsets=0 * lattice.offsets), Spec(season=12, trend=True)
            ),
            "car-anova's months added to the offsets": LatticeProblem(
                replace(lattice, offsets=lattice.offsets + np.append(shocks, 0)), Spec()
            ),
        }.items():
            draws = fit_fast(problem).draws
            print(f"\nscse with {label}: eta {interval(draws, 'eta')}, kappa {interval(draws, 'kappa')}")
            check_row("the fitted region", predictive_checks(draws))
        print("\nBacktest of the last 12 months, with season and trend estimated from those before")
        for family in Family:
            scores = backtest(replace(lattice, offsets=0 * lattice.offsets), Spec(family, season=12, trend=True), 12)
            print(*(f"  {score}" for score in scores[: 3 if family is Family.CAR_ANOVA else 1]), sep="\n")

    with single_threaded_pool() as pool:
        covered, p_values, mixed = map(np.array, zip(*pool.map(simulation, range(SIMULATIONS), 1), strict=True))
    print(
        f"\n{SIMULATIONS} simulations of 20 × 20, of which {mixed.sum()} mixed well. Coverage of η, κ, σ, ζ and the "
        "intercept; paper 92%"
    )
    for label, rates in zip(("sampler", "fast fit"), covered.mean(0), strict=True):
        print(f"  {label:<9}", *(f"{rate:.0%}" for rate in rates), f"  overall {rates.mean():.1%}")
    print("Table 1: mean and standard deviation of p")
    for name, paper, ours in zip(CHECKS, TABLE_1, p_values.T, strict=False):
        print(f"  {name:<22} paper {paper}, nearcast ({ours.mean():.2f}, {ours.std(ddof=1):.2f})")


if __name__ == "__main__":
    main()
