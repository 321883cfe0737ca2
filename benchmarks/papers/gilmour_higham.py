"""Tables 1 and 2 of Gilmour & Higham (2021) on Chicago's burglaries of 2015, and the curves of Figs 14, 15 and 19."""

from benchmarks.cities import CHICAGO
from benchmarks.measure import single_threaded_pool
from benchmarks.papers.serving import describe_serving, hit_curve
from nearcast.model.evaluate.direct import prospective_map
from nearcast.model.fit.default.method import fit_density
from nearcast.model.fit.papers.catalogue import catalogue_of
from nearcast.model.fit.papers.declustering import compile_fit, estimate
from nearcast.model.fit.papers.gilmour_higham import isotropic_trigger
from nearcast.model.fit.papers.options import DeclusteringOptions, GilmourHighamOptions, MohlerOptions
from nearcast.model.fit.training_set import Training

PAPER = {
    "mohler": (0.069, 0.084),
    "euclidean": (0.166, 0.256),
    "manhattan": (0.118, 0.232),
    "chebyshev": (0.195, 0.317),
}


def variants() -> list[tuple[str, float | None, DeclusteringOptions]]:
    found: list[tuple[str, float | None, DeclusteringOptions]] = []
    for table, leave_out in enumerate((False, True)):
        shared = {"neighbours": 50, "background_m": 150, "leave_location_out": leave_out}
        for name, ratios in PAPER.items():
            options = (
                MohlerOptions(**shared, trend=False, keep_spread=False, exact_repeats=False)
                if name == "mohler"
                else GilmourHighamOptions(**shared, distance=name)
            )
            found.append((f"Table {table + 1}, {name}", ratios[table], options))
    rosser = GilmourHighamOptions(neighbours=15, leave_location_out=False, normalisation="rosser-cheng")
    repeats = found[0][2].model_copy(update={"exact_repeats": True})
    return [*found, ("Table 1, mohler with exact repeats", None, repeats), ("Fig. 14, Rosser & Cheng", None, rosser)]


def burglaries() -> Training:
    return CHICAGO.training(incidents=CHICAGO.incidents.with_types(["burglary"]), mended=False)


def study(variant: tuple[str, float | None, DeclusteringOptions]) -> str:
    (label, ratio, options) = variant
    training = burglaries()
    catalogue = catalogue_of(training)
    fit = estimate(catalogue, options, isotropic_trigger)
    found = fit.summary.parameters["branching_ratio"]
    served = compile_fit(label, training, catalogue, fit)
    heading = f"{label}: branching {found:.3f} (paper {ratio}); converged {fit.summary.converged}"
    return f"{heading}\n{describe_serving(CHICAGO, served, fit.trigger)}"


if __name__ == "__main__":
    with single_threaded_pool() as pool:
        for text in pool.imap(study, variants()):
            print(text, flush=True)
    density = fit_density(burglaries(), "kernel density", 150)
    print("Kernel density: ", hit_curve(CHICAGO, density))
    print("Prospective map:", hit_curve(CHICAGO, density, prospective_map(density)))
