"""Writes a report's folder: index.html, which needs no other file, and report.json."""

import json
from base64 import b64encode
from datetime import datetime
from hashlib import sha256
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from nearcast.model.data.files import write_whole
from nearcast.model.data.times import zone_named
from nearcast.model.evaluate.diagnostics.plain import Section
from nearcast.model.evaluate.residuals import LEVEL
from nearcast.model.evaluate.scores import Estimate, with_interval
from nearcast.service.report import figures
from nearcast.service.report.canvas import Maps, styled

_SMALLEST_P_SHOWN = 0.001


def _percent(share: float | None) -> str:
    """A share as a whole percentage, or with two significant digits if it is under 10%."""
    if share is None:
        return "–"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _verdict(p_value: float | None) -> str:
    """The outcome of a test in words, such as "holds (p = 0.31)"."""
    if p_value is None:
        return "too few incidents"
    outcome = "holds" if p_value >= LEVEL else "⚠ fails"
    size = f"< {_SMALLEST_P_SHOWN}" if p_value < _SMALLEST_P_SHOWN else f"= {p_value:.2g}"
    return f"{outcome} (p {size})"


def _environment(timezone: str) -> Environment:
    """The template engine, with the filters that report.html uses."""
    zone = zone_named(timezone)

    def interval(value: Section | None, form: str, scale: float = 1) -> str:
        return with_interval(Estimate(**value) if value else None, form, scale)

    def local(time: str) -> str:
        """A time on the region's clocks. Midnight is shown as the date alone."""
        return f"{datetime.fromisoformat(time).astimezone(zone):%Y-%m-%d %H:%M}".removesuffix(" 00:00")

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "percent": _percent,
        "verdict": _verdict,
        "count": "{:,}".format,
        "interval": interval,
        "local": local,
    }
    return environment


def render(report: Section) -> str:
    """The text of index.html, with every figure and the animation's script embedded."""
    maps = Maps(report["about"]["outline"])
    environment = _environment(report["about"]["timezone"])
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
    package = files(__package__)
    template = environment.from_string(package.joinpath("report.html").read_text("utf-8"))
    script = package.joinpath("player.js").read_text("utf-8")
    # The page's content security policy lets only the script with this hash run.
    digest = b64encode(sha256(script.encode()).digest()).decode()
    return template.render(**report, plates=plates, frames=frames, script=script, digest=digest)


def write_report(folder: Path, report: Section) -> None:
    write_whole(folder / "report.json", json.dumps(report, allow_nan=False, separators=(",", ":")).encode())
    write_whole(folder / "index.html", render(report).encode())
