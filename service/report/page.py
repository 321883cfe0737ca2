"""Writes a report's folder: index.html, which needs no other file, and report.json."""

import json
from base64 import b64encode
from datetime import datetime
from hashlib import sha256
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from nearcast.model.compiled.model_file import write_whole
from nearcast.model.data.times import zone_named
from nearcast.model.evaluate.diagnostics.plain import Section
from nearcast.model.evaluate.scores import Estimate, with_interval
from nearcast.service.report import figures
from nearcast.service.report.canvas import Maps, styled


def _percent(share: float | None) -> str:
    if share is None:
        return "–"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _verdict(p_value: float | None) -> str:
    if p_value is None:
        return "too few incidents"
    return f"{'holds' if p_value >= 0.05 else '⚠ fails'} (p {'< 0.001' if p_value < 0.001 else f'= {p_value:.2g}'})"


def render(report: Section) -> str:
    maps = Maps(report["about"]["outline"])
    zone = zone_named(report["about"]["timezone"])
    with styled():
        plates = {
            "structure": list(figures.structure(report["structure"], maps)),
            "calibration": list(figures.calibration(report["calibration"])),
            "voronoi": list(figures.voronoi(report["voronoi"], maps)),
            "shapes": list(figures.shapes(report["shapes"])),
            "separability": list(figures.separability(report["shapes"]["separability"], maps)),
            "comparison": list(figures.comparison(report["comparison"])),
            "concentration": list(figures.concentration(report["concentration"])),
        }
        frames = figures.frames(report["voronoi"], maps)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "percent": _percent,
        "verdict": _verdict,
        "count": "{:,}".format,
        "interval": lambda value, *how: with_interval(value and Estimate(**value), *how),
        "local": lambda time: f"{datetime.fromisoformat(time).astimezone(zone):%Y-%m-%d %H:%M}".removesuffix(" 00:00"),
    }
    template, script = (files(__package__).joinpath(name).read_text("utf-8") for name in ("report.html", "player.js"))
    digest = b64encode(sha256(script.encode()).digest()).decode()
    return environment.from_string(template).render(
        **report, plates=plates, frames=frames, script=script, digest=digest
    )


def write_report(folder: Path, report: Section) -> None:
    write_whole(folder / "report.json", json.dumps(report, allow_nan=False, separators=(",", ":")).encode())
    write_whole(folder / "index.html", render(report).encode())
