"""Lays out the briefing's map, as plain numbers and texts for an SVG."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import shapely
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Floats, Rows
from nearcast.model.data.grid import Grid

WIDTH = 720
HEIGHT = 560
_MARGIN = 45
_LEAST_SPAN_M = 1200
_BADGE_RADIUS = 10
_LEAST_MARK = 4
# More numbers than this would cover the map. The other places are drawn as squares alone.
_MOST_BADGES = 50
_MOST_LABELS = 28
_LETTER_WIDTH = 5.6
_LABEL_HEIGHT = 12
_LEAST_LABELLED_LENGTH = 110
_SCALE_BAR_WIDTH = 120


@dataclass(frozen=True)
class Marker:
    """A listed place at `x` and `y`. Its number is drawn at `badge`, which moves aside so as to hide no other."""

    rank: int
    x: float
    y: float
    badge: tuple[float, float] | None


@dataclass(frozen=True)
class Label:
    text: str
    x: float
    y: float
    degrees: float = 0


@dataclass(frozen=True)
class Drawing:
    """The texts from `region` to `own_beat` are SVG paths, as is each of `places`. Cells have their marks alone.

    Sizes are in the picture's units, with y running down.
    """

    width: int
    height: int
    region: str
    streets: str
    beats: str
    own_beat: str
    places: list[str]
    places_are_lines: bool
    cell_side: float
    marks: list[Marker]
    incidents: list[list[float]]
    street_labels: list[Label]
    beat_labels: list[Label]
    scale_length: float
    scale_text: str


class _View:
    """Frames the listed places, and turns the grid's metres into the picture's units."""

    def __init__(self, centres_m: Floats) -> None:
        low = centres_m.min(0)
        high = centres_m.max(0)
        spans_m = np.maximum(high - low, _LEAST_SPAN_M)
        self.units_per_m = float(((np.array([WIDTH, HEIGHT]) - 2 * _MARGIN) / spans_m).min())
        self._middle_m = (low + high) / 2

    def points(self, metres: Floats) -> Floats:
        return np.asarray((metres - self._middle_m) * self.units_per_m * (1, -1) + (WIDTH / 2, HEIGHT / 2))

    def shapes(self, in_metres: Rows, beyond: float = 0) -> Rows:
        """The parts of shapes that lie in the picture, or no further than `beyond` outside it."""
        half_m = (np.array([WIDTH, HEIGHT]) / 2 + beyond) / self.units_per_m
        seen = shapely.clip_by_rect(in_metres, *(self._middle_m - half_m), *(self._middle_m + half_m))
        return shapely.transform(seen, self.points)


class _Space:
    """Remembers what has been written where, so that no text covers another."""

    def __init__(self) -> None:
        self._taken: list[BaseGeometry] = []
        self._picture = shapely.box(0, 0, WIDTH, HEIGHT)

    def reserve(self, shape: BaseGeometry) -> None:
        self._taken.append(shape)

    def claim(self, shape: BaseGeometry) -> bool:
        free = self._picture.contains(shape) and not shapely.intersects(self._taken, shape).any()
        if free:
            self.reserve(shape)
        return free


class Cartographer:
    """Draws lists of places on one grid's region, streets and beats."""

    def __init__(self, grid: Grid, streets: Areas, beats: Areas) -> None:
        self._grid = grid
        self._region_m = np.array([grid.region_m()])
        self._street_names = streets.names
        self._streets_m = grid.all_in_metres(streets.shapes)
        self._beat_names = beats.names
        self._beats_m = grid.all_in_metres(beats.shapes)

    def draw(self, table: pl.DataFrame, beat: str | None = None, incidents: pl.DataFrame | None = None) -> Drawing:
        """The map of a table's places and any `incidents`. It frames the places, and the whole of any `beat`."""
        centres_m = self._grid.metres(table["lon"].to_numpy(), table["lat"].to_numpy())
        own_m = self._beats_m[[name == beat for name in self._beat_names]]
        has_shapes = "geometry" in table.columns
        places_m = self._grid.all_in_metres(shapely.from_wkt(np.array(table["geometry"] if has_shapes else [], object)))
        view = _View(np.vstack([centres_m, shapely.bounds([*own_m, *places_m]).reshape(-1, 2)]))
        streets = view.shapes(self._streets_m)
        cell_side = _LEAST_MARK if has_shapes else max(self._grid.cell_m * view.units_per_m, _LEAST_MARK)
        space = _Space()
        space.reserve(shapely.box(0, HEIGHT - 35, _SCALE_BAR_WIDTH + 20, HEIGHT))
        marks = _marks(view.points(centres_m), cell_side, space)
        # A beat's own sheet names its neighbours. The region's names only the beats that have a listed place.
        labelled = set(self._beat_names if beat is not None or "beat" not in table.columns else table["beat"])
        beats = zip(self._beat_names, view.shapes(self._beats_m), strict=True)
        beat_labels = _beat_labels({name: shape for name, shape in beats if name in labelled}, space)
        dots = np.zeros((0, 2)) if incidents is None else self._grid.metres(*incidents["lon", "lat"].to_numpy().T)
        listed_names = " ".join(table["place"].drop_nulls())
        scale_m = _round_length(_SCALE_BAR_WIDTH / view.units_per_m)
        return Drawing(
            width=WIDTH,
            height=HEIGHT,
            region=_path(view.shapes(self._region_m, beyond=_MARGIN)),
            streets=_path(streets),
            beats=_path(view.shapes(shapely.boundary(self._beats_m))),
            own_beat=_path(view.shapes(own_m)),
            places=list(map(_path, view.shapes(places_m)[:, None])),
            places_are_lines="length_m" in table.columns,
            cell_side=round(cell_side, 1),
            marks=marks,
            incidents=view.points(dots).round(1).tolist(),
            street_labels=_street_labels(dict(zip(self._street_names, streets, strict=True)), listed_names, space),
            beat_labels=beat_labels,
            scale_length=round(scale_m * view.units_per_m, 1),
            scale_text=f"{scale_m / 1000:g} km" if scale_m >= 1000 else f"{scale_m:g} m",
        )


def _path(shapes: Rows) -> str:
    parts = shapely.get_parts(shapely.get_parts(shapely.simplify(shapes, 0.3)))
    is_polygon = shapely.get_dimensions(parts) == 2
    lines = [*parts[~is_polygon], *shapely.get_rings(parts[is_polygon])]
    return "".join(
        "M" + " ".join(f"{x:.1f} {y:.1f}" for x, y in shapely.get_coordinates(line)) for line in lines if line
    )


def _marks(points: Floats, cell_side: float, space: _Space) -> list[Marker]:
    for x, y in points[:_MOST_BADGES]:
        space.reserve(shapely.Point(x, y).buffer(cell_side / 2, cap_style="square"))
    # Rings of places around a cell, nearest first.
    rings = cell_side / 2 + _BADGE_RADIUS * np.arange(1.6, 12, 1.2)
    offsets = [radius * np.exp(1j * angle) for radius in rings for angle in np.radians(np.arange(-45, 315, 30))]
    marks = []
    for rank, (x, y) in enumerate(points.round(1).tolist(), 1):
        spots = ((round(x + offset.real, 1), round(y + offset.imag, 1)) for offset in offsets if rank <= _MOST_BADGES)
        badge = next((spot for spot in spots if space.claim(shapely.Point(spot).buffer(_BADGE_RADIUS + 1))), None)
        marks.append(Marker(rank, x, y, badge))
    return marks


def _text_shape(label: Label) -> BaseGeometry:
    half = len(label.text) * _LETTER_WIDTH / 2 * np.exp(1j * np.radians(label.degrees))
    ends = [(label.x - half.real, label.y - half.imag), (label.x + half.real, label.y + half.imag)]
    return shapely.LineString(ends).buffer(_LABEL_HEIGHT / 2 + 1, cap_style="square")


def _beat_labels(beats: dict[str, BaseGeometry], space: _Space) -> list[Label]:
    labels = []
    for name, seen in beats.items():
        if seen.is_empty:
            continue
        middle = seen.point_on_surface()
        shifts = ((0, 0), (0, 14), (0, -14), (22, 0), (-22, 0))
        tries = (Label(name, round(middle.x + right, 1), round(middle.y + down, 1)) for right, down in shifts)
        inside = (label for label in tries if seen.contains(shapely.Point(label.x, label.y)))
        if label := next((label for label in inside if space.claim(_text_shape(label))), None):
            labels.append(label)
    return labels


def _street_labels(streets: dict[str, BaseGeometry], listed_names: str, space: _Space) -> list[Label]:
    """The streets that the list names come first, and then the longest."""
    longest = {
        name: max(shapely.get_parts(lines), key=lambda part: part.length)
        for name, lines in streets.items()
        if lines.length >= _LEAST_LABELLED_LENGTH
    }
    labels: list[Label] = []
    for name in sorted(longest, key=lambda name: (name not in listed_names, -longest[name].length)):
        line = longest[name]
        half = len(name) * _LETTER_WIDTH / 2
        for share in (0.5, 0.3, 0.7, 0.15, 0.85) if line.length > 2 * half and len(labels) < _MOST_LABELS else ():
            along = np.clip(share * line.length + np.array([-half, 0, half]), 0, line.length)
            first, middle, last = shapely.get_coordinates(shapely.line_interpolate_point(line, along))
            upright = (np.degrees(np.arctan2(*(last - first)[::-1])) + 90) % 180 - 90
            label = Label(name, round(middle[0], 1), round(middle[1], 1), round(upright))
            if space.claim(_text_shape(label)):
                labels.append(label)
                break
    return labels


def _round_length(most_m: float) -> float:
    power = 10 ** np.floor(np.log10(most_m))
    return float(max(step * power for step in (1, 2, 5) if step * power <= most_m))
