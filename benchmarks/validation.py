"""Scores the model on the last part of each training window. Every default was chosen on these periods."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.cities import CASTELLON, CHICAGO, ST_LOUIS, Case, evaluate
from benchmarks.plain_mixture import fit_plain_mixture
from nearcast.model.compiled.definition import Model
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.training_set import Training


def within(case: Case, split: str, target: str, start: str | None = None) -> Case:
    return replace(case, target=target, dates=(start or case.dates[0], split, case.dates[1]))


PERIODS = [
    *(within(CHICAGO, "2015-10-01", target) for target in ("burglary", "robbery")),
    *(within(ST_LOUIS, "2016-07-01", target) for target in ("motor vehicle theft", "burglary", "robbery")),
    *(within(CASTELLON, "2013-01-01", target) for target in ("robbery", "category_3", "category_7")),
    # Little data: a rare type, and a short history.
    within(ST_LOUIS, "2016-07-01", "arson"),
    within(CASTELLON, "2013-01-01", "robbery", start="2012-12-01"),
]


def validate(name: str, fit: Callable[[Training], Model], periods: list[Case] = PERIODS) -> None:
    rows = []
    for case in periods:
        scores = evaluate(case, fit(case.training()))[1]
        top = [100 * at.hit_rate.estimate for at in scores.coverages]
        rows.append([scores.gain_nats_per_incident.estimate, *top, abs(scores.observed_over_expected.estimate - 1)])
    gain, top_1, top_10, miss = np.mean(rows, axis=0)
    each = " ".join(f"{row[0]:.3f}" for row in rows)
    print(
        f"{name:<16} gain {gain:.4f}  top 1% {top_1:.2f}  top 10% {top_10:.2f}  |O/E - 1| {miss:.3f}  ({each})",
        flush=True,
    )


if __name__ == "__main__":
    validate("plain mixture", fit_plain_mixture)
    validate("default", fit_default)
