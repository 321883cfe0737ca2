"""Figures as images that a page can embed, in colours and line styles that need no colour vision."""

import io
import warnings
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, NullFormatter

from nearcast.model.evaluate.diagnostics.plain import Section

# Okabe and Ito's palette.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b6b6b")
_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (2, 2)))
_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "nearcast",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.4,
}
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def pen(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def numbers(values: Any) -> Any:
    return np.array(values, np.float64)


def chart(xlabel: str, ylabel: str, height: float = 3.1) -> Axes:
    axes = Figure((4.3, height), layout="constrained").subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    return axes


def logarithmic(axes: Axes, which: str) -> None:
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis = axes.xaxis if name == "x" else axes.yaxis
        axis.set_major_formatter(_PLAIN)
        axis.set_minor_formatter(NullFormatter())


def image(axes: Axes, form: str = "svg", columns: int = 3) -> str:
    """A data address. An SVG that is shown as an image can run nothing."""
    figure = axes.get_figure(root=True)
    buffer = io.BytesIO()
    assert figure is not None
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=columns, columnspacing=1, handlelength=2.4)
    figure.savefig(buffer, format=form, dpi=150, metadata={"Date": None} if form == "svg" else None)
    return f"data:image/{form}{'+xml' * (form == 'svg')};base64,{b64encode(buffer.getvalue()).decode()}"


def _path(geometry: Section) -> Path:
    return Path.make_compound_path(*(Path(ring, closed=True) for part in geometry["coordinates"] for ring in part))


class Maps:
    def __init__(self, outline: Section) -> None:
        self._outline = _path(outline)

    def raster(self, raster: Section, norm: Normalize, colours: str, label: str) -> str:
        axes = self._axes()
        mesh = axes.pcolormesh(
            raster["lon_edges"], raster["lat_edges"], numbers(raster["values"]), norm=norm, cmap=colours
        )
        mesh.set_clip_path(self._outline, axes.transData)
        return self._finished(axes, mesh, label)

    def polygons(self, features: list[Section], value: str, norm: Normalize, colours: str, label: str) -> str:
        axes = self._axes()
        drawn = [f for f in features if f["geometry"]["coordinates"]]
        shapes = PathCollection([_path(f["geometry"]) for f in drawn], norm=norm, cmap=colours, linewidths=0.1)
        shapes.set(array=[f["properties"][value] for f in drawn], edgecolor="#777", transform=axes.transData)
        axes.add_collection(shapes, autolim=False)
        return self._finished(axes, shapes, label)

    def _axes(self) -> Axes:
        (west, south), (east, north) = self._outline.get_extents().padded(1e-4).get_points()
        stretch = 1 / np.cos(np.radians((south + north) / 2))
        height = float(np.clip(4.3 * stretch * (north - south) / (east - west), 2, 5)) + 0.6
        axes = Figure((4.3, height), layout="constrained").subplots()
        axes.set(xlim=(west, east), ylim=(south, north), aspect=stretch)
        axes.set_axis_off()
        return axes

    def _finished(self, axes: Axes, coloured: ScalarMappable, label: str) -> str:
        axes.add_collection(
            PathCollection([self._outline], facecolors="none", edgecolors="#333", linewidths=0.6), False
        )
        bar = axes.figure.colorbar(coloured, ax=axes, location="bottom", label=label, shrink=0.8, aspect=30, pad=0.01)
        bar.ax.xaxis.set_major_formatter(_PLAIN)
        bar.ax.xaxis.set_minor_formatter(NullFormatter())
        return image(axes, "png")
