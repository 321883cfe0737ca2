"""Tables 1 and 2 of Gilmour & Higham (2021) on Chicago's burglaries of 2015, and the curves of Figs 14, 15 and 19."""

from benchmarks.cities import CHICAGO
from benchmarks.papers.serving import hit_curve, report_serving
from nearcast.model.direct import prospective_map
from nearcast.model.mixture import fit_density
from nearcast.model.papers.catalogue import catalogue_of
from nearcast.model.papers.declustering import compile_fit, estimate
from nearcast.model.papers.options import DeclusteringOptions, GilmourHighamOptions, MohlerOptions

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
                MohlerOptions(**shared, trend=False)
                if name == "mohler"
                else GilmourHighamOptions(**shared, distance=name)
            )
            found.append((f"Table {table + 1}, {name}", ratios[table], options))
    rosser = GilmourHighamOptions(neighbours=15, leave_location_out=False, normalisation="rosser-cheng")
    return [*found, ("Fig. 14, Rosser & Cheng", None, rosser)]


if __name__ == "__main__":
    training = CHICAGO.training(incidents=CHICAGO.incidents.with_types(["burglary"]))
    catalogue = catalogue_of(training)
    for label, ratio, options in variants():
        fit = estimate(catalogue, options)
        found = fit.summary.parameters["branching_ratio"]
        print(f"{label}: branching {found:.3f} (paper {ratio}); converged {fit.summary.converged}")
        report_serving(CHICAGO, compile_fit(label, training, catalogue, fit), fit.trigger)
    density = fit_density(training, "kernel density", 150)
    print("Kernel density: ", hit_curve(CHICAGO, density))
    print("Prospective map:", hit_curve(CHICAGO, density, prospective_map(density)))
