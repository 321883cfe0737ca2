"""Every city's test period beside the best simple map, and whether the published numbers were true."""

from benchmarks.cities import BARCELONA, CASTELLON, CHICAGO, CHICAGO_LONG, MONTGOMERY, ST_LOUIS, WARD_8, WASHINGTON
from nearcast.model.evaluate.backtest import backtest
from nearcast.model.evaluate.bands import poisson_band
from nearcast.model.evaluate.scores import with_interval
from nearcast.model.fit.default.method import fit_default

if __name__ == "__main__":
    for case in (CHICAGO, CHICAGO_LONG, ST_LOUIS, CASTELLON, WASHINGTON, WARD_8, MONTGOMERY, BARCELONA):
        own = backtest(fit_default(case.training()), case.incidents, end=case.times[2], coverages=(0.1,)).scores[0]
        print(f"{case.name} from {case.dates[0]}: in all {with_interval(own.observed_over_expected, '.2f')}")
        for name, at in (("the list", own.in_the_list), ("top 10%", own.coverages[0])):
            lead = with_interval(at.hit_rate_over_best_map, "+.1f", 100)
            print(f"  {name}: {100 * at.hit_rate.estimate:.1f}%, {lead} over {at.best_map}")
        for count in (1, 2, 3):
            bands = own.bands[:count]
            top = poisson_band(1, bands[-1].last_rank, sum(b.observed for b in bands), sum(b.expected for b in bands))
            print(f"  ranks {top.name}: {with_interval(top.observed_over_expected, '.2f')}", flush=True)
