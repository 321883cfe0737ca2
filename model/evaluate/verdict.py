"""Says in a few sentences whether a model is worth using."""

from collections.abc import Callable, Mapping

import numpy as np

from nearcast.model.data.arrays import Floats
from nearcast.model.evaluate.bands import band_of, bands_of
from nearcast.model.evaluate.resampling import ratio_estimate
from nearcast.model.evaluate.scores import Estimate
from nearcast.model.evaluate.walk import Walk

_WIDE_COVERAGE = 0.1
# Totals within this share of the truth are good enough to act on, even where the difference is beyond chance.
_HARMLESS_ERROR = 0.1
# A rival does about as well if the model's list surely catches less than this share more.
_SLIGHT_LEAD = 0.05
_UNSEEN_INCIDENTS = 3  # the 95% bound on the mean of a count that came out as zero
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
    rules = own.rules
    subjects: dict[str, Hits] = {f"For each {_horizon(own)}, the list of {rules.described()}": on_the_list}
    if rules.lists_cells and own.cells_at(_WIDE_COVERAGE) > rules.length:
        outside = " outside the exclusion areas" * rules.ground.has_exclusions
        subjects[f"The top {_WIDE_COVERAGE:.0%} of the area{outside}"] = at_coverage(_WIDE_COVERAGE)
    sentences = [_of_ranking(subject, own, simple_maps, hits) for subject, hits in subjects.items()]
    leads = [lead_over_best(own, simple_maps, hits)[1] for hits in subjects.values()]
    if rules.lists_cells:
        return [*sentences, _advice(leads), *of_a_fixed_list(own), _of_totals(own), *_of_bands(own)]
    advice = _advice(leads)
    best, lead = lead_over_best(own, simple_maps, on_the_list)
    if does_as_well(own, simple_maps[best].on_list) and (lead.high or 0) >= 0:
        advice = "So the forecast adds little here: the same method on past counts does about as well."
    return [*sentences, _of_size(own), advice, *of_a_fixed_list(own), _of_totals(own), _of_the_lists_totals(own)]


def lead_over_best(own: Walk, simple_maps: Mapping[str, Walk], hits: Hits) -> tuple[str, Estimate]:
    """The simple map that caught the most, and the model's paired lead over it, as a share of the incidents."""
    best = max(simple_maps, key=lambda name: np.average(hits(simple_maps[name]), weights=own.weights))
    return best, own.share_of(hits(own) - hits(simple_maps[best]))


def list_calibration(own: Walk) -> Estimate:
    """The incidents that a model's lists caught, over those that they were expected to."""
    assert own.listings is not None
    return band_of(1, None, own.by_period(own.on_list), own.listings.expected, own.hours).observed_over_expected


def a_fixed_list_does_as_well(own: Walk) -> bool:
    """Whether the test is long enough to show that changing the list gains next to nothing."""
    return own.listings is not None and does_as_well(own, own.listings.on_fixed_list)


def of_a_fixed_list(own: Walk) -> list[str]:
    """A sentence on whether it pays to change the list. There is none if the walk made only one."""
    if own.listings is None or len(own.totals) < 2:
        return []
    lead = own.share_of(own.on_list - own.listings.on_fixed_list)
    said = f"One fixed list, drawn up at the start, caught {own.share_of(own.listings.on_fixed_list).estimate:.1%}"
    if a_fixed_list_does_as_well(own):
        return [f"{said}. So a fixed list does about as well as a new one for each {_horizon(own)}."]
    if lead.low is not None and lead.low > 0:
        return [f"{said}. So it pays to draw up new lists."]
    return [f"{said}, which is too close to say whether new lists do better."]


def does_as_well(own: Walk, caught: Floats) -> bool:
    """Whether the model's list, at the very most, catches too little more than a rival's to matter.

    Resampling sees no spread where two lists caught the same few incidents, so the bound also allows for such counts.
    """
    weights = np.ones(len(caught)) if own.weights is None else own.weights
    differences = (own.on_list - caught) * weights
    by_counts = differences.sum() + 2 * np.sqrt((differences**2).sum()) + _UNSEEN_INCIDENTS * weights.max(initial=0)
    slight = _SLIGHT_LEAD * (own.on_list * weights).sum()
    if by_counts >= slight:
        return False
    by_days = own.share_of(own.on_list - caught).high
    return by_days is None or bool(by_days * weights.sum() < slight)


def _horizon(own: Walk) -> str:
    return "hour" if own.hours == 1 else f"{own.hours:,} hours"


def _of_size(own: Walk) -> str:
    assert own.listings is not None
    units = own.rules.units
    size = own.listings.mean_size
    same = "length of street" if units.takes_sizes else "number of places"
    return (
        f"The list took {size:,.{2 if size < 10 else 0}f} of the region's {units.whole_size:,.0f} {units.size_unit} on "
        f"average. Each simple map's list was drawn up by the same method, with the same {same}."
    )


def _of_the_lists_totals(own: Walk) -> str:
    assert own.listings is not None
    ratio = list_calibration(own)
    said = (
        f"In the listed places, {own.on_list.sum():,.0f} happened and {own.listings.expected.sum():,.0f} were forecast"
    )
    if ratio.low is None or ratio.high is None or ratio.low <= 1 <= ratio.high:
        return f"{said}, which agree within chance."
    if abs(ratio.estimate - 1) < _HARMLESS_ERROR:
        return f"{said}. That difference is beyond chance but small."
    return f"{said}, so the chances there are too {'low' if ratio.estimate > 1 else 'high'}."


def _of_ranking(subject: str, own: Walk, simple_maps: Mapping[str, Walk], hits: Hits) -> str:
    best, lead = lead_over_best(own, simple_maps, hits)
    caught = own.share_of(hits(own)).estimate
    incidents = "incidents" if own.weights is None else "incidents by weight"
    comparison = (
        f"{subject} caught {caught:.1%} of the {incidents}, and the best simple map ({_MEANINGS.get(best, best)}) "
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
