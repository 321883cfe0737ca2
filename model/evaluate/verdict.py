"""Says in a few sentences whether a model is worth using."""

from collections.abc import Callable, Mapping

from nearcast.model.data.arrays import Floats
from nearcast.model.evaluate.bands import bands_of
from nearcast.model.evaluate.resampling import ratio_estimate
from nearcast.model.evaluate.scores import Estimate
from nearcast.model.evaluate.walk import Walk

_WIDE_COVERAGE = 0.1
# Totals within this share of the truth are good enough to act on, even where the difference is beyond chance.
_HARMLESS_ERROR = 0.1
_MEANINGS = {
    "cell counts": "past incidents in each cell",
    "kernel density": "past incidents, smoothed",
    "prospective map": "the last eight weeks' incidents, smoothed",
    "counts, then density": "past incidents in each cell, with ties going to the denser area",
    "all-type counts": "past incidents of every type in each cell",
}


Hits = Callable[[Walk], Floats]
"""Gives the chance that each incident of a walk was caught, by its list or by its top cells at some coverage."""


def on_the_list(walk: Walk) -> Floats:
    return walk.on_list


def at_coverage(coverage: float) -> Hits:
    return lambda walk: walk.hits(coverage)


def verdict(own: Walk, simple_maps: Mapping[str, Walk]) -> list[str]:
    """`simple_maps` are the walks of the simple maps over the same periods and by the same rules, by name."""
    horizon = "hour" if own.hours == 1 else f"{own.hours:,} hours"
    subjects: dict[str, Hits] = {f"For each {horizon}, the list of {own.rules.described()}": on_the_list}
    if own.cells_at(_WIDE_COVERAGE) > own.rules.length:
        outside = " outside the exclusion areas" * own.rules.ground.has_exclusions
        subjects[f"The top {_WIDE_COVERAGE:.0%} of the area{outside}"] = at_coverage(_WIDE_COVERAGE)
    sentences = [_of_ranking(subject, own, simple_maps, hits) for subject, hits in subjects.items()]
    leads = [lead_over_best(own, simple_maps, hits)[1] for hits in subjects.values()]
    return [*sentences, _advice(leads), _of_totals(own), *_of_bands(own)]


def lead_over_best(own: Walk, simple_maps: Mapping[str, Walk], hits: Hits) -> tuple[str, Estimate]:
    """The simple map that caught the most, and the model's paired lead over it, as a share of the incidents."""
    best = max(simple_maps, key=lambda name: hits(simple_maps[name]).sum())
    lead = own.by_period(hits(own) - hits(simple_maps[best]))
    return best, ratio_estimate(lead, own.by_period(), own.hours)


def _of_ranking(subject: str, own: Walk, simple_maps: Mapping[str, Walk], hits: Hits) -> str:
    best, lead = lead_over_best(own, simple_maps, hits)
    caught = float(hits(own).mean())
    comparison = (
        f"{subject} caught {caught:.1%} of the incidents, and the best simple map ({_MEANINGS.get(best, best)}) "
        f"{caught - lead.estimate:.1%}."
    )
    size = f"{abs(100 * lead.estimate):.1f} points {'more' if lead.estimate >= 0 else 'fewer'}"
    if lead.low is None or lead.high is None:
        return f"{comparison} That is {size}, over too few days to tell from chance."
    within = "within chance" if lead.low <= 0 <= lead.high else "beyond chance"
    return f"{comparison} That is {size}, which is {within} ({100 * lead.low:+.1f} to {100 * lead.high:+.1f})."


def _advice(leads: list[Estimate]) -> str:
    """The first lead is that of the list, which is what people act on."""
    ahead = [lead.low is not None and lead.low > 0 for lead in leads]
    behind = [lead.high is not None and lead.high < 0 for lead in leads]
    if leads[0].low is None:
        return "Test on a few weeks or more before you rely on it."
    if ahead[0]:
        return "So the model's list is worth using in place of a simple map."
    if behind[0] or (any(behind) and not any(ahead)):
        return (
            "So a simple map serves you better. Fit on more history or with larger cells, and check the file's columns."
        )
    if any(ahead):
        return "So the model ranks the wider area better, but for this list a simple map would do about as well."
    return "So a simple map would do about as well here. More history, or a longer test, may show a difference."


def _of_totals(own: Walk) -> str:
    ratio = ratio_estimate(own.by_period(), own.totals, own.hours)
    said = f"{len(own.cells):,} incidents happened, and {own.totals.sum():,.0f} were forecast"
    if ratio.low is None or ratio.high is None:
        return f"{said}."
    if ratio.low <= 1 <= ratio.high:
        return f"{said}, so the totals are right within chance."
    off = f"{abs(ratio.estimate - 1):.0%} {'more' if ratio.estimate > 1 else 'fewer'} than forecast"
    if abs(ratio.estimate - 1) < _HARMLESS_ERROR:
        return f"{said}. That is {off}, which is beyond chance but small."
    if ratio.estimate > 1:
        remedy = "Refit on recent months. If reports come late, give their times or a report delay."
        return f"{said}. That is {off}, so the chances are too low. {remedy}"
    remedy = "Check that the last weeks have all their reports, then refit."
    return f"{said}. That is {off}, so the chances are too high. {remedy}"


def _of_bands(own: Walk) -> list[str]:
    """A sentence for each band of the list whose chances are off by more than chance, and by enough to matter."""
    of_region = "" if own.rules.per_beat is None else " of the whole region"
    sentences = []
    for band in bands_of(own)[:-1]:
        ratio = band.observed_over_expected
        if ratio.low is None or ratio.high is None:
            continue
        if ratio.low > 1 + _HARMLESS_ERROR or ratio.high < 1 - _HARMLESS_ERROR:
            sentences.append(
                f"At ranks {band.name}{of_region}, {band.observed:,.0f} happened and {band.expected:,.0f} were "
                f"forecast, so the chances there are too {'low' if ratio.estimate > 1 else 'high'}."
            )
    return sentences
