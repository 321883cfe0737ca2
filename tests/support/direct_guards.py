"""The guards against spoiled records, worked out slowly from the whole list of incidents."""

from collections import Counter
from datetime import datetime
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np
from scipy.special import expit, logsumexp
from scipy.stats import binom, norm, poisson

from nearcast.model.engine.level_state import REMEMBERED_DAYS

DAY = 86400


def ended_by(calendar, time):
    if calendar.default_times is None:
        return time
    moment = datetime.fromtimestamp(time, ZoneInfo(calendar.timezone))
    clock = 3600 * moment.hour + 60 * moment.minute + moment.second
    return time - clock + DAY - 1 if clock in calendar.default_times.clocks else time


def within_the_limit(model, times, cells, type_indices):
    seen = Counter()
    counts = np.ones(len(times), bool)
    for row in np.argsort(times) if model.guards.rows_per_event else ():
        seen[event := (times[row] // 3600, cells[row], type_indices[row])] += 1
        counts[row] = seen[event] <= model.guards.rows_per_event
    return counts


def thin_runs(counts, usual):
    """The best of all ways to cut the days into runs, each of which costs 10 nats."""
    usual = np.maximum(usual, 1e-12)
    running = np.cumsum([0, *(poisson.logpmf(counts, 0.1 * usual) - poisson.logpmf(counts, 0.6 * usual))])
    scores = [0.0]
    runs = [[]]
    for end in range(1, len(counts) + 1):
        ending_here = np.array(scores) + running[end] - running[:end] - 10
        first = int(ending_here.argmax())
        better = ending_here[first] > scores[-1]
        runs.append([*runs[first], (first, end)] if better else runs[-1])
        scores.append(ending_here[first] if better else scores[-1])
    return runs[-1]


def missing_days(model, times, is_target, start):
    """For each UTC day up to that of `start` on which the feed was off or thin, the share that is missing."""
    level = model.level
    days = np.arange(start // DAY - REMEMBERED_DAYS + 1, start // DAY + 1)
    lengths = np.minimum(start - days * DAY, DAY) / DAY
    tallies, targets = (
        np.diff(np.searchsorted(np.sort(some), [*days * DAY, start])) for some in (times, times[is_target])
    )
    missing = {}
    usual_targets = 24 * level.usual_rates[model.types.index(model.target)]
    for first, end in (
        thin_runs(tallies, 24 * level.usual_rates.sum() * lengths) if model.guards.fills_thin_days else ()
    ):
        if (length := lengths[first:end].sum()) >= 3:
            missing |= dict.fromkeys(days[first:end], max(1 - targets[first:end].sum() / (usual_targets * length), 0))
    for heard, run in groupby(range(len(days)), lambda number: tallies[number] > 0):
        run = list(run)
        if not heard and lengths[run].sum() >= level.silent_days:
            missing |= dict.fromkeys(days[run], 1)
    return missing


def _log_chance(ratio, recent, total, share):
    return binom.logpmf(recent, total, ratio * share / (ratio * share + 1 - share))


def _closing(prior, ages_s, own_ages, all_ages):
    steps = np.arange(-4, 5)
    log_odds = []
    shares = []
    for age in ages_s:
        recent = np.count_nonzero(own_ages <= age)
        share = np.mean(all_ages <= age)
        if share * len(own_ages) >= 4 and recent <= 0.35 * share * len(own_ages):
            drifted = _log_chance(np.exp(prior.drift_sd * steps), recent, len(own_ages), share)
            ordinary = logsumexp(drifted, b=norm.pdf(steps) / norm.pdf(steps).sum())
            for ratio in prior.closed_ratios:
                log_odds.append(_log_chance(ratio, recent, len(own_ages), share) - ordinary)
                shares.append(ratio * len(own_ages) / len(all_ages) / (ratio * share + 1 - share))
    if not log_odds:
        return 0, 0
    total = logsumexp(log_odds)
    return expit(total + np.log(prior.closing_odds / len(prior.closed_ratios))), np.exp(
        np.array(log_odds) - total
    ) @ shares


def changed_cells(prior, all_ages, cells):
    """Each busy cell, its chance of having closed and its share if so, and its chance and odds of having opened."""
    ages_s = np.round(prior.ages_days * DAY)
    for cell in np.flatnonzero(np.bincount(cells) >= prior.least_incidents):
        own_ages = all_ages[cells == cell]
        leads = {}
        for age in ages_s:
            recent = np.count_nonzero(own_ages <= age)
            share = np.mean(all_ages <= age)
            if recent >= prior.least_incidents and share < 1:
                ratio = (recent / share) / ((len(own_ages) - recent + 1) / (1 - share))
                if ratio > 5:
                    leads[age] = np.subtract(*_log_chance(np.array([ratio, 2]), recent, len(own_ages), share))
        opened = if_opened = 0
        if leads and max(leads.values()) > 0:
            age = max(leads, key=leads.get)
            own, others = own_ages[own_ages <= age], all_ages[all_ages <= age]
            opened = expit(np.log(prior.opening_odds) + min(leads[age] / 2, prior.most_nats * len(own)))
            opened *= 1 - _closing(prior, ages_s[ages_s < age], own, others)[0]
            if_opened = len(own) / (len(others) - len(own) + 1)
        yield cell, *_closing(prior, ages_s, own_ages, all_ages), opened, if_opened
