"""Table 1 of Zhuang & Mateu (2019): four models of Castellón's robberies in 2012 and 2013."""

from dataclasses import replace

import numpy as np
from scipy.signal import find_peaks

from benchmarks.cities import CASTELLON
from benchmarks.papers.serving import describe_serving
from nearcast.model.fit.papers.catalogue import catalogue_of
from nearcast.model.fit.papers.options import ZhuangMateuOptions
from nearcast.model.fit.papers.zhuang_mateu import compile_fit, estimate

# Periodic, triggering, and the paper's A and log-likelihood.
PAPER = [
    (True, True, 0.0291, -920.81),
    (False, False, 0, -1335.07),
    (True, False, 0, -1050.26),
    (False, True, 0.0284, -1304.50),
]

if __name__ == "__main__":
    robberies = CASTELLON.rows.with_types(["robbery"])
    zone = CASTELLON.timezone
    catalogue = catalogue_of(
        replace(CASTELLON, dates=("2012-01-01", "2014-01-01", "2014-01-01")).training(75, robberies, mended=False)
    )
    fits = [estimate(catalogue, zone, ZhuangMateuOptions(periodic=p, triggering=t)) for p, t, *_ in PAPER]
    print(f"{len(catalogue):,} robberies; background bandwidth {fits[0].summary.parameters['background_m']:.0f} m")
    for (periodic, triggering, share, log_likelihood), fit in zip(PAPER, fits, strict=True):
        found = fit.summary
        print(
            f"  periodic {periodic!s:<5} triggering {triggering!s:<5}  A {found.parameters['branching_ratio']:.4f} "
            f"(paper {share})  the full model leads by {fits[0].summary.log_likelihood - found.log_likelihood:.0f} "
            f"(paper {PAPER[0][3] - log_likelihood:.0f}); converged {found.converged} in {found.iterations}"
        )
    daily = fits[0].problem.split(fits[0].parameters)[2][2]
    peaks = find_peaks(daily, height=1)[0]
    print(
        "Daily peaks:",
        *(f"{p // 4}:{15 * (p % 4):02} ({daily[p]:.2f})" for p in peaks),
        f"lowest at {np.argmin(daily) // 4} h",
    )

    for bandwidth_m in (25, 100, 200):
        share = estimate(catalogue, zone, ZhuangMateuOptions(background_m=bandwidth_m)).summary.parameters[
            "branching_ratio"
        ]
        print(f"  With a background bandwidth of {bandwidth_m} m, A is {share:.4f}")

    training = CASTELLON.training(75, CASTELLON.incidents.with_types(["robbery"]), mended=False)
    fit = estimate(catalogue_of(training), zone, ZhuangMateuOptions())
    print(describe_serving(CASTELLON, compile_fit(training, fit), fit.trigger))
