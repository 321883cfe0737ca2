"""Accuracy on the test periods. These are for reporting: choices are made with `benchmarks.validation`."""

from benchmarks.cities import CASTELLON, CHICAGO, ST_LOUIS, Case, evaluate
from benchmarks.plain_mixture import fit_plain_mixture
from benchmarks.trees import compare_with_trees
from nearcast.model.compiled.definition import Model
from nearcast.model.data.times import DAY
from nearcast.model.evaluate.scores import with_interval
from nearcast.model.fit.default.method import fit_default, fit_density

# Types that are mostly recorded because officers went looking. Castellón's types are not named.
ENFORCEMENT = {
    "chicago": {"narcotics", "weapons violation", "criminal trespass", "public peace violation"},
    "stlouis": {"drugs", "weapons", "liquor", "loitering", "disorderly conduct"},
}


def report(name: str, case: Case, model: Model, delay_s: int = 0) -> None:
    scores = evaluate(case, model, delay_s)[1]
    top_1, top_10 = (at.hit_rate for at in scores.coverages)
    print(
        f"  {name:<34} top 1% {100 * top_1.estimate:.1f}  top 10% {with_interval(top_10, '.1f', 100)}  "
        f"gain {with_interval(scores.gain_nats_per_incident, '.3f')}  O/E {scores.observed_over_expected.estimate:.3f}",
        flush=True,
    )


if __name__ == "__main__":
    for city in (CHICAGO, ST_LOUIS, CASTELLON):
        print(f"{city.name}: {city.target}")
        default = fit_default(city.training())
        report("default", city, default)
        report("plain mixture", city, fit_plain_mixture(city.training()))
        report("cell counts", city, fit_density(city.training(), "cell counts", 0))
        report("250 m cells", city, fit_default(city.training(250)))
        report("250 m cells, cell counts", city, fit_density(city.training(250), "cell counts", 0))
        report("24 h delay", city, default, DAY)
        report("24 h delay, fitted for it", city, fit_default(city.training(report_delay_s=DAY)), DAY)
        if city.name in ENFORCEMENT:
            kept = city.incidents.with_types(sorted(set(city.incidents.types) - ENFORCEMENT[city.name]))
            report("without enforcement-driven types", city, fit_default(city.training(incidents=kept)))
        for score, (ours, trees, lead) in compare_with_trees(city, default).items():
            print(f"  {score:<17} nearcast {ours:.3f}  LightGBM {trees:.3f}  lead {with_interval(lead, '+.3f')}")
