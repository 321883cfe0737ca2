"""One EM iteration of each published model on Chicago's burglaries, beside the same formulas in NumPy and SciPy."""

from functools import partial

import numpy as np

from benchmarks.cities import CHICAGO
from benchmarks.measure import fastest, in_fresh_process, memory_mb, timed
from nearcast.model.fit.papers.catalogue import catalogue_of
from nearcast.model.fit.papers.declustering import Declusterer
from nearcast.model.fit.papers.gilmour_higham import isotropic_trigger
from nearcast.model.fit.papers.mohler import planar_trigger
from nearcast.model.fit.papers.options import GilmourHighamOptions, MohlerOptions, ReinhartOptions, ZhuangMateuOptions
from nearcast.model.fit.papers.reinhart_em import Reinhart
from nearcast.model.fit.papers.zhuang_mateu import ZhuangMateu
from nearcast.model.fit.zones import Zones
from tests.support import numpy_papers as plain


def measure(name: str) -> str:
    catalogue = catalogue_of(CHICAGO.training(incidents=CHICAGO.incidents.with_types(["burglary"])))
    count = len(catalogue)
    ones = np.ones(len(catalogue))
    if name == "reinhart":
        reinhart = Reinhart(catalogue, Zones.whole(catalogue.region), ReinhartOptions())
        start = reinhart.start()
        ours = partial(reinhart.step, start)
        theirs = partial(plain.reinhart_step, catalogue, *start, delta=10)
    elif name == "zhuang-mateu":
        problem = ZhuangMateu(catalogue, CHICAGO.timezone, options := ZhuangMateuOptions())
        start = problem.start()
        pairs = problem.pairs
        offsets = np.column_stack([pairs.east, pairs.north])
        axis = problem.offsets_m

        def ours() -> object:
            return problem.step(start)

        def theirs() -> None:
            # Each curve is evaluated on its grid, as in the fit, and the background at the incidents.
            plain.kernel_background(catalogue, ones, problem.bandwidths["background_m"])
            for key, cycle in problem.cycles.items():
                period = cycle.size * cycle.bin_days if cycle.wraps else None
                plain.smoothed(
                    np.arange(cycle.size) * cycle.bin_days, catalogue.days, ones, problem.bandwidths[key], period
                )
            weights = np.ones(len(offsets))
            plain.smoothed(problem.edges_days, pairs.lag, weights, options.response_days)
            east, north = (np.exp(-((axis[:, None] - d) ** 2) / (2 * options.response_m**2)) for d in offsets.T)
            east * weights @ north.T
    else:
        planar = name == "mohler"
        options = MohlerOptions() if planar else GilmourHighamOptions()
        fit = Declusterer(catalogue, options, planar_trigger if planar else isotropic_trigger)
        for _ in range(30):
            fit.step()
        ours = fit.step
        sample = np.random.default_rng(0).choice(fit.kernel.samples, fit.draws[-1].offspring)

        def theirs() -> None:
            plain.kernel_background(catalogue, ones, fit.bandwidth_m)
            ring = None if name == "mohler" else 2 * np.pi
            plain.kernel_trigger(fit.kernel.samples, sample, fit.kernel.bandwidths(sample), count, ring)

    fast = fastest(ours, repeats=20)[0]
    peak = memory_mb()
    slow = timed(theirs)[0]
    return f"{name:<15} {1000 * fast:.1f} ms, {peak:.0f} MB; NumPy and SciPy {slow:.2f} s: {slow / fast:.0f}×"


if __name__ == "__main__":
    for model in ("reinhart", "mohler", "zhuang-mateu", "gilmour-higham"):
        print(in_fresh_process(measure, model), flush=True)
