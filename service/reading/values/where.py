"""The place of each row, in degrees."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from pyproj import CRS, Geod, Transformer
from pyproj.aoi import AreaOfInterest
from pyproj.database import query_crs_info
from pyproj.enums import PJType
from pyproj.exceptions import CRSError, ProjError

from nearcast.model.data.arrays import Bools, Floats
from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.choices import Account, Choices
from nearcast.service.reading.columns import names
from nearcast.service.reading.values.cells import as_numbers

_NUMBER = r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_POINT = (
    rf"(?i)(?<wkt>point\s*z?m?\s*\(+\s*|\[\s*)?(?<a>{_NUMBER})(?:\s*[,;]\s*|"
    rf"\s+)(?<b>{_NUMBER})(?:[\s,]+{_NUMBER})*\s*[)\]]*\s*$"
)
_PLACEHOLDERS = [0, 1, 99, 999, 9999, 99_999, 999_999, 9_999_999, 99_999_999]
_FAR_KM = 300
_ELSEWHERE_KM = 3000
_SUGGESTED_KM = 60
_GEOD = Geod(ellps="WGS84")
_REMEDY = "Choose other columns with --lon-column and --lat-column, or give their coordinate system with --crs."


@dataclass(frozen=True)
class Landmark:
    """Somewhere near which the incidents should lie, such as the city that names their time zone."""

    lon: float
    lat: float
    name: str

    def km_to(self, lon: float, lat: float) -> float:
        return float(np.nan_to_num(_GEOD.inv(self.lon, self.lat, lon, lat)[2] / 1000, nan=np.inf))


def crs_named(name: str) -> CRS:
    try:
        crs = CRS.from_user_input(f"EPSG:{name}" if name.strip().isdigit() else name)
    except CRSError:
        raise NearcastError(
            f"There is no coordinate system {name[:80]!r}. Give a code, such as EPSG:3435 or ESRI:102696."
        ) from None
    if not (crs.is_projected or crs.is_geographic):
        raise NearcastError(f"{crs.name} does not place points on a map. Give a projected or geographic system.")
    return crs


def to_degrees(crs: CRS, east: Floats, north: Floats) -> tuple[Floats, Floats]:
    """East comes first, whatever order the system's definition has."""
    lon, lat = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(east, north)
    return np.asarray(lon), np.asarray(lat)


def _middle(values: Floats) -> float:
    return float(np.quantile(values[:: len(values) // 10_000 + 1], 0.5, method="lower"))


def _serves(crs: CRS, east: float, north: float) -> bool:
    """Whether the point falls where the system is meant to be used. A zone is often stretched a little."""
    (lon,), (lat,) = to_degrees(crs, np.array([east]), np.array([north]))
    west, south, far_east, far_north = crs.area_of_use.bounds if crs.area_of_use else (-180, -90, 180, 90)
    across = far_east - west if far_east >= west else far_east - west + 360
    return bool(np.isfinite(lon) and (lon - west + 4) % 360 <= across + 8 and south - 2 <= lat <= far_north + 2)


def _suggestions(east: float, north: float, near: Landmark) -> list[str]:
    area = AreaOfInterest(near.lon, near.lat, near.lon, near.lat)
    found = []
    for info in query_crs_info("EPSG", [PJType.PROJECTED_CRS], area, contains=False):
        try:
            crs = CRS.from_authority(info.auth_name, info.code)
            back = Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
        except (CRSError, ProjError):
            continue
        for swapped, place in (("", (east, north)), (" --swap-axes", (north, east))):
            if near.km_to(*back.transform(*place)) < _SUGGESTED_KM:
                found.append(
                    (
                        not info.name.startswith(("WGS 84 ", "NAD83 ", "ETRS89 ")),
                        f"--crs EPSG:{info.code}{swapped} ({info.name})",
                    )
                )
    return [text for _, text in sorted(found)[:3]]


def _drop_strays(lon: Floats, lat: Floats, centre: Landmark, account: Account) -> None:
    """Of rows far from the rest, only those with a plain cause are dropped."""
    rows = np.flatnonzero(account.kept & ~((np.abs(lat - centre.lat) < 1) & (np.abs(lon - centre.lon) < 1)))
    x = lon[rows]
    y = lat[rows]
    km = _GEOD.inv(np.full(len(rows), centre.lon), np.full(len(rows), centre.lat), x, y)[2] / 1000

    def among(which: Bools) -> Bools:
        marked = np.zeros(len(lon), bool)
        marked[rows[which]] = True
        return marked

    far = ~(km <= _FAR_KM)
    turned = (np.abs(y - centre.lon) < 1) & (np.abs(x - centre.lat) < 1)
    account.drop(among(far & turned), "longitude and latitude are swapped, unlike in the other rows", _REMEDY)
    account.drop(among(~((np.abs(x) <= 180) & (np.abs(y) <= 90))), "the place is not on the globe", _REMEDY)
    # A projected 0,0 that the publisher turned into degrees is one far point, with many rows on it.
    if len(places := np.unique(np.column_stack([x, y])[far & account.kept[rows]], axis=0)) == 1 and far.sum() > 1:
        reason = f"the place is {places[0, 0]:g}, {places[0, 1]:g}, a placeholder far from all others"
        account.drop(among(far), reason, _REMEDY)
    account.note(among(far), f"the place was kept, but is over {_FAR_KM} km from the middle of the rest")


class PlaceColumns:
    def __init__(self, columns: tuple[str, ...], choices: Choices, crs: CRS | None) -> None:
        self._columns = columns
        self._choices = choices
        self._crs = crs
        self._projected = crs is not None and crs.is_projected
        self._swap_remedy = "Leave out --swap-axes" if choices.swap_axes else "Add --swap-axes"
        self._parts: list[tuple[Floats, Floats]] = []

    def add(self, batch: pl.DataFrame) -> None:
        if len(self._columns) == 2:
            east, north = (as_numbers(batch[name], self._projected) for name in self._columns)
        else:
            found = batch[self._columns[0]].cast(pl.String).str.extract_groups(_POINT).struct.unnest()
            # WKT and JSON put longitude first. A bare pair has latitude first, unless its column's name says otherwise.
            in_order = found["wkt"].is_not_null().to_numpy() | bool(
                names.puts_longitude_first(self._columns[0]) or self._projected
            )
            first = as_numbers(found["a"])
            second = as_numbers(found["b"])
            east = np.where(in_order, first, second)
            north = np.where(in_order, second, first)
        self._parts.append((north, east) if self._choices.swap_axes else (east, north))

    def lacking_in_last(self) -> Bools:
        """The rows of the last batch that have neither coordinate."""
        return np.isnan(self._parts[-1][0]) & np.isnan(self._parts[-1][1])

    def degrees(self, near: Landmark | None, account: Account) -> tuple[Floats, Floats]:
        east, north = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        self._parts = []
        account.drop(~np.isfinite(east + north), "the place is empty or not a pair of numbers", _REMEDY)
        account.drop(
            self._placeholders(east, north, account.kept),
            "the place is a placeholder, such as 0,0 or -1",
            "Fetch the data with its places.",
        )
        if not account.kept.any():
            return east, north
        middle = _middle(east[account.kept]), _middle(north[account.kept])
        self._check_system(*middle, near)
        lon, lat = (east, north) if self._crs is None else to_degrees(self._crs, east, north)
        if self._projected:
            lon = np.round(lon, 7)
            lat = np.round(lat, 7)
        elif 180 < middle[0] <= 360:
            lon = np.where(lon > 180, lon - 360, lon)
        centre = Landmark(_middle(lon[account.kept]), _middle(lat[account.kept]), "the other rows")
        if not self._projected:
            self._check_axes(centre, near)
        if near and abs(centre.lat) <= 90 and (km := near.km_to(centre.lon, centre.lat)) > _ELSEWHERE_KM:
            account.notes.append(
                f"WARNING: the places lie {km:,.0f} km from {near.name}. Check their signs, --crs and --timezone."
            )
        _drop_strays(lon, lat, centre, account)
        return lon, lat

    def _placeholders(self, east: Floats, north: Floats, kept: Bools) -> Bools:
        """One such number is real where the other rows are close to it, as in Greenwich."""
        both = (np.abs(east) < 1e-3) & (np.abs(north) < 1e-3)
        marked = [np.zeros(len(east), bool) for _ in range(2)]
        for values, marks in zip((east, north), marked, strict=True):
            whole = np.flatnonzero(values == np.rint(values))
            marks[whole] = np.isin(np.abs(values[whole]), _PLACEHOLDERS)
        both |= marked[0] & marked[1]
        if (real := kept & ~both & ~marked[0] & ~marked[1]).any():
            for values, marks in zip((east, north), marked, strict=True):
                both[marks] |= np.abs(values[marks] - _middle(values[real])) > (20_000 if self._projected else 1)
        return both

    def _check_system(self, east: float, north: float, near: Landmark | None) -> None:
        shown = f"{' and '.join(map(repr, self._columns))} hold numbers such as {east:.10g} and {north:.10g}"
        large = max(abs(east), abs(north)) > 360
        if large and not self._projected:
            fits = _suggestions(east, north, near) if near else []
            hint = f" These would put them near {near.name}: {'; '.join(fits)}." if fits and near else ""
            if east > 2e6 and 1e5 < north < 9e5 and not fits:
                hint = " They look like UTM with the northing first, which also needs --swap-axes."
            raise NearcastError(
                f"{shown}, which are not degrees. If they are projected, give the system that the publisher names with "
                f"--crs EPSG:CODE. If they have lost their decimal marks, export them again.{hint}"
            )
        if self._crs is None or not self._projected:
            return
        if not large:
            raise NearcastError(
                f"{shown}, which are degrees already. Leave out --crs, or choose the projected columns with "
                "--lon-column and --lat-column."
            )
        if not _serves(self._crs, east, north):
            if _serves(self._crs, north, east):
                raise NearcastError(
                    f"{shown}. In {self._crs.name} they fit only with the axes swapped. {self._swap_remedy}."
                )
            raise NearcastError(
                f"{shown}, which lie outside the area of {self._crs.name}. Check --crs, and feet against metres."
            )

    def _check_axes(self, centre: Landmark, near: Landmark | None) -> None:
        """Columns that the user has named are believed, unless they cannot be right."""
        given, turned = (
            near.km_to(*place) if near else np.inf for place in ((centre.lon, centre.lat), (centre.lat, centre.lon))
        )
        impossible = abs(centre.lat) > 90 or (centre.lat < -60 and not given < _ELSEWHERE_KM)
        told = self._choices.lon_column or self._choices.swap_axes or self._choices.crs
        if abs(centre.lon) <= 90 and (
            impossible or (not told and given > 3 * turned + _FAR_KM and turned < _ELSEWHERE_KM)
        ):
            raise NearcastError(
                f"Longitude and latitude look swapped: a usual row has longitude {centre.lon:g} and latitude "
                f"{centre.lat:g}. {self._swap_remedy}"
                + ("." if impossible else ", or --crs EPSG:4326 if they are right.")
            )
