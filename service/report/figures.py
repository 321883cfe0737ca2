"""Each figure of the report, with the sentence on how to read it. They are drawn from report.json alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator, PercentFormatter

from nearcast.model.evaluate.diagnostics.plain import Section
from nearcast.model.evaluate.diagnostics.shapes import WEEKDAYS
from nearcast.service.report.canvas import COLOURS, Maps, chart, image, logarithmic, numbers, pen

_SIGNED = "RdBu_r"


@dataclass(frozen=True)
class Plate:
    title: str
    image: str
    reading: str


def _symmetric(*rasters: Section) -> Normalize:
    sizes = np.abs(numbers([raster["values"] for raster in rasters]))
    limit = max(float(np.quantile(np.append(sizes[np.isfinite(sizes)], 0), 0.995)), 1e-9)
    return Normalize(-limit, limit)


def _by_band(edges: list[float], xlabel: str, ylabel: str, most: float) -> tuple[Axes, Any]:
    axes = chart(xlabel, ylabel)
    axes.set_xticks(range(len(edges) - 1), [f"{edge:.4g}" for edge in edges[1:]])
    axes.set_ylim(most * 1e-4, most * 2)
    logarithmic(axes, "y")
    return axes, range(len(edges) - 1)


def _lags(edges: list[float], values: Any) -> tuple[Axes, Any]:
    return _by_band(edges, "Days later, up to", "Offspring a day", np.nanmax(numbers(values), initial=1e-9))


def _rings(edges: list[float], values: Any) -> tuple[Axes, Any]:
    return _by_band(edges, "Metres away, up to", "Offspring a hectare", np.nanmax(numbers(values), initial=1e-9))


def structure(found: Section, maps: Maps) -> Iterator[Plate]:
    values = numbers(found["background"]["values"])
    top = float(np.nanquantile(values, 0.998))
    norm = LogNorm(min(max(float(np.nanquantile(values, 0.02)), top / 30), top / 2), top)
    yield Plate(
        "Background",
        maps.raster(found["background"], norm, "YlOrBr", "Incidents per km² a day"),
        "Darker places have more chronic risk: that of the day after the fit, apart from recent incidents.",
    )
    axes = chart("Local hour", "")
    mesh = axes.pcolormesh(numbers(found["calendar"]), cmap="YlOrBr")
    axes.set_yticks(np.arange(7) + 0.5, WEEKDAYS)
    axes.set(xticks=range(0, 25, 6), ylim=(7, 0))
    axes.figure.colorbar(mesh, label="Times the mean rate")
    yield Plate(
        "Calendar",
        image(axes),
        "Darker hours of the week have more incidents. Stripes on round hours come from rounded reports.",
    )
    trigger = found["trigger"]
    for title, frame, edges, key, reading in (
        (
            "Trigger in time",
            _lags,
            "lag_edges_days",
            "per_day",
            "The steeper the fall, the sooner an incident's effect fades.",
        ),
        ("Trigger in space", _rings, "distance_edges_m", "per_hectare", "The first point is the incident's own cell."),
    ):
        if trigger["offspring"] > 0:
            axes, x = frame(trigger[edges], trigger[key])
            axes.plot(x, numbers(trigger[key]), marker="o", **pen(0))
            yield Plate(title, image(axes), f"One incident brings {trigger['offspring']:.2g} more in all. {reading}")


def calibration(found: Section) -> Iterator[Plate]:
    ranks = numbers(found["ranks"])
    times = numbers(found["transformed_times"])
    axes = chart("Incidents so far", "Observed less expected")
    axes.fill_between(ranks, *(ranks - found["bands"]["given_count"]), color="#d7e6f2", label="Given the total")
    for label, bound in zip(("Total too", None), ranks - found["bands"]["free"], strict=True):
        axes.plot(ranks, bound, label=label, **pen(1))
    axes.plot(ranks, ranks - times, color="#000", label="Observed")
    yield Plate(
        "Transformed times",
        image(axes),
        "A rising line means more incidents than forecast. It should mostly stay in the shaded 95% band, which tests "
        "their timing, and between the dashed lines, which also test their number.",
    )
    for key, title, x, label in (
        ("by_hour", "By hour", range(24), "Local hour"),
        ("by_weekday", "By weekday", WEEKDAYS, ""),
    ):
        if found[key]:
            axes = chart(label, "Incidents")
            expected = numbers(found[key]["expected"])
            spread = 1.96 * np.sqrt(expected)
            axes.fill_between(
                x, np.maximum(expected - spread, 0), expected + spread, color="#d7e6f2", label="95% range"
            )
            axes.plot(x, expected, label="Forecast", **pen(0))
            axes.plot(x, found[key]["observed"], "o", color="#000", markersize=4, label="Observed")
            axes.set_ylim(0)
            yield Plate(title, image(axes), "Dots that leave the band together show a cycle that the model lacks.")


def voronoi(found: Section, maps: Maps) -> Iterator[Plate]:
    features = found["tiles"]["features"]
    yield Plate(
        "Voronoi residuals",
        maps.polygons(features, "score", Normalize(-3, 3), _SIGNED, "Fewer than forecast (blue) to more (red), in σ"),
        "Each tile holds one place with an incident. A good model gives a speckle, and a patch of one colour shows "
        "something missing there. Blue tiles are larger by nature, so look closely for clusters of small red ones.",
    )
    axes = chart("Residual, in σ", "Density")
    x = np.linspace(-4, 4, 81)
    scores = np.clip([feature["properties"]["score"] for feature in features], -4, 4)
    axes.hist(scores, np.linspace(-4, 4, 33).tolist(), density=True, color="#9cc4e0", label="Tiles")
    axes.plot(x, np.exp(-x * x / 2) / np.sqrt(2 * np.pi), color="#000", label="Reference")
    yield Plate(
        "Residuals against their reference",
        image(axes),
        "The bars should follow the curve, which is the gamma reference on a normal scale. Wider bars mean clustering "
        "that the forecasts miss, which includes that at addresses within a cell.",
    )


def frames(found: Section, maps: Maps) -> list[str]:
    rasters = [frame["excess_per_km2"] for frame in found["animation"]["frames"]]
    norm = _symmetric(*rasters)
    return [maps.raster(raster, norm, _SIGNED, "Incidents per km²: fewer (blue) to more (red)") for raster in rasters]


def _timeline(x: Any, ticks: Any = None, xlabel: str = "") -> tuple[Axes, Any]:
    axes = chart(xlabel, "Times the group's mean")
    axes.xaxis.set_major_locator(MaxNLocator(3)) if ticks is None else axes.set_xticks(ticks)
    return axes, x


def shapes(found: Section) -> Iterator[Plate]:
    lags = found["trigger_per_day"]
    rings = found["trigger_per_hectare"]
    trend = found["trend"]
    kinds: dict[str, tuple[Section | None, Callable[[], tuple[Axes, Any]]]] = {
        "Daily cycle": (found["daily"], lambda: _timeline(range(24), range(0, 24, 3), "Local hour")),
        "Weekly cycle": (found["weekly"], lambda: _timeline(WEEKDAYS, range(7))),
        "Trend": (trend, lambda: _timeline([start[:10] for start in trend["starts"]])),
        "Trigger in time": (lags if any(lags["all"]) else None, lambda: _lags(lags["edges_days"], lags["all"])),
        "Trigger in space": (rings if any(rings["all"]) else None, lambda: _rings(rings["edges_m"], rings["all"])),
    }
    for title, (shape, frame) in kinds.items():
        if shape is None:
            continue
        ways = {
            f"{title} by {by}": (by, shape[by])
            for by in ("year", "season", "weekday", "area")
            if len(shape.get(by, ())) > 1
        }
        if "cycle" in title or not ways:
            ways = {title: ("", {"Model's calendar": shape["fitted"]} if "cycle" in title else {})} | ways
        for name, (by, lines) in ways.items():
            axes, x = frame()
            for number, (label, values) in enumerate(lines.items()):
                axes.plot(x, numbers(values), label=label, **pen(number))
            axes.plot(x, numbers(shape["all"]), color="#000", linewidth=2.2, label="All data")
            reading = (
                f"A line that stays away from the black one shows that the shape differs by {by}. Jags are noise."
                if by
                else "The black line is the shape in the data. A line beside it is what the model assumes."
            )
            caveat = " The first weeks read high, with nothing before them." * (title == "Trend")
            yield Plate(name, image(axes, columns=4), reading + caveat)


def separability(found: Section, maps: Maps) -> Iterator[Plate]:
    absolute = found["difference_per_km2_day"]
    split = found["split"][:10]
    yield Plate(
        "Separability: change in the background",
        maps.raster(absolute, _symmetric(absolute), _SIGNED, "Per km² a day: fell (blue) to rose (red)"),
        f"The background after {split}, less that before, at equal totals. Strong colour means that risk has moved.",
    )
    yield Plate(
        "Separability: relative change",
        maps.raster(found["relative_difference"], Normalize(-1, 1), _SIGNED, "Change over the mean background"),
        "The same as a fraction. Pale means that one map serves all times. Nearly empty places are left blank.",
    )


def comparison(found: Section) -> Iterator[Plate]:
    x = 100 * numbers(found["coverages"])
    for title, label, scale, reading in (
        (
            "Hit rate",
            "Percent of incidents caught",
            100,
            "Higher is better. Read it at the share of the region that you can really cover.",
        ),
        (
            "PAI",
            "Times better than chance",
            100 / x,
            "The hit rate over the share flagged. It always favours small areas, so compare lines, not positions.",
        ),
    ):
        axes = chart("Percent of cells flagged", label, 3.5)
        for number, forecast in enumerate(found["forecasts"]):
            axes.plot(x, scale * numbers(forecast["hit_rates"]), label=forecast["forecast"], **pen(number))
        logarithmic(axes, "x")
        yield Plate(title, image(axes, columns=2), reading)


def concentration(found: Section) -> Iterator[Plate]:
    names = [f"{hours // 24} d" if hours >= 24 else f"{hours} h" for hours in found["spell_edges_hours"]]
    labels = [names[0], *(f"{a} to\n{b}" for a, b in pairwise(names[1:])), f"{names[-1]} or\nmore"]
    axes = chart("Length of the unbroken spell", "Share of flags")
    axes.bar(labels, found["flag_share_by_spell"], color=COLOURS[0])
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    yield Plate(
        "How long cells stay flagged",
        image(axes),
        "Weight on the right means that the same people live under a flag for weeks on end.",
    )
    for noun in ("incident", "resident"):
        x, y = (numbers([area[key] for area in found["areas"]]) for key in (f"{noun}_share", "flag_share"))
        if np.isfinite(x).any():
            axes = chart(f"Share of {noun}s", "Share of flags")
            axes.plot(x, y, "o", color=COLOURS[0], alpha=0.7, markersize=5)
            axes.axline((0, 0), slope=1, color="#000", linewidth=0.8)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter(PercentFormatter(1))
            yield Plate(
                f"Flags against {noun}s",
                image(axes),
                f"Each dot is an area. One above the line gets more of the flags than it has of the {noun}s.",
            )
