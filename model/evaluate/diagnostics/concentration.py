"""How long the same cells stay flagged, and which areas the flags fall on."""

import numpy as np

from nearcast.model.data.areas import PERSISTENT_SHARE, Areas
from nearcast.model.data.arrays import Floats, Ints, top_cells
from nearcast.model.evaluate.diagnostics.plain import Section, divided, listed
from nearcast.model.evaluate.diagnostics.run import Run
from nearcast.model.evaluate.diagnostics.shapes import PARTS, parts_of
from nearcast.model.naming.gazetteer import Gazetteer

_SPELL_EDGES_HOURS = (1, 2, 6, 24, 7 * 24, 30 * 24)
_PLACES_LISTED = 15
_DEGREE_DECIMALS = 6
_BEFORE_ANY_FLAG = -2  # not next to the number of any flag, so it ends a spell


def spells(flags: Ints) -> Ints:
    """The length of every unbroken run of hours in which one cell was flagged. `flags` has a row for each hour."""
    hours = len(flags)
    # Each flag gets a number, and a spell is a run of consecutive numbers. One is skipped between cells.
    numbers = np.sort((flags * (hours + 1) + np.arange(hours)[:, None]).ravel())
    breaks = np.flatnonzero(np.diff(numbers, prepend=_BEFORE_ANY_FLAG, append=_BEFORE_ANY_FLAG) != 1)
    return np.diff(breaks)


def _area_rows(run: Run, flags_by_cell: Ints, areas: Areas | None, residents: Floats | None) -> list[Section]:
    """Each area's share of the flags, incidents, residents and cells, with the most flagged first.

    Without `areas`, the region's centre and four sides are used. An area outside the region gets no row.
    """
    grid = run.model.grid
    if areas is None:
        parts = parts_of(grid, run.cells)
        cells_of_area = {name: np.flatnonzero(parts == number) for number, name in enumerate(PARTS)}
    else:
        cells_of_area = dict(zip(areas.names, areas.cells_in(grid), strict=True))

    def share_by_area(by_cell: Ints) -> Floats:
        return divided([by_cell[cells].sum() for cells in cells_of_area.values()], by_cell.sum())

    cell_counts = np.array([len(cells) for cells in cells_of_area.values()])
    inside = cell_counts > 0
    # Residents of areas outside the region would make every share inside it look too large.
    people = np.full(len(cells_of_area), np.nan) if residents is None else residents * inside
    columns = {
        "flag_share": share_by_area(flags_by_cell),
        "incident_share": share_by_area(np.bincount(run.cells, minlength=len(grid))),
        "resident_share": divided(people, people.sum()),
        "cell_share": cell_counts / len(grid),
    }
    rows = [
        {"area": name, **dict(zip(columns, shares, strict=True))}
        for name, is_inside, *shares in zip(cells_of_area, inside, *map(listed, columns.values()), strict=True)
        if is_inside
    ]
    return sorted(rows, key=lambda row: -row["flag_share"])


def _place_rows(run: Run, flags_by_cell: Ints, gazetteer: Gazetteer) -> list[Section]:
    """The cells that were flagged most, each with its name, its share of the hours, and its incidents."""
    cells = top_cells(flags_by_cell.astype(np.float64), min(_PLACES_LISTED, int(np.count_nonzero(flags_by_cell))))
    lon, lat = run.model.grid.centres(cells)
    columns = {
        "cell": cells.tolist(),
        "place": gazetteer.names(cells),
        "lon": lon.round(_DEGREE_DECIMALS).tolist(),
        "lat": lat.round(_DEGREE_DECIMALS).tolist(),
        "flagged_share": listed(flags_by_cell[cells] / len(run.log.flags)),
        "incidents": np.bincount(run.cells, minlength=len(flags_by_cell))[cells].tolist(),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def concentration(run: Run, areas: Areas | None, residents: Floats | None, gazetteer: Gazetteer) -> Section:
    """The report's section on where the flags fall. A flag is one cell among the top cells of one hour."""
    flags = np.array(run.log.flags)
    hours, top_n = flags.shape
    flags_by_cell = np.bincount(flags.ravel(), minlength=len(run.model.grid))
    persistent = flags_by_cell >= PERSISTENT_SHARE * hours
    incidents = zip(run.walk.periods.tolist(), run.walk.cells.tolist(), strict=True)
    flags_with_incident = {(hour, cell) for hour, cell in incidents if cell in flags[hour]}
    spell_hours = spells(flags)
    spell_bins = np.searchsorted(_SPELL_EDGES_HOURS, spell_hours, side="right") - 1
    flags_by_spell = np.bincount(spell_bins, spell_hours, len(_SPELL_EDGES_HOURS))
    return {
        "top_n": top_n,
        "distinct_cells": int(np.count_nonzero(flags_by_cell)),
        "flags_with_incident_share": len(flags_with_incident) / flags.size,
        "persistent_share": float(flags_by_cell[persistent].sum() / flags.size),
        "longest_spell_hours": int(spell_hours.max()),
        "spell_edges_hours": list(_SPELL_EDGES_HOURS),
        "flag_share_by_spell": listed(flags_by_spell / flags.size),
        "areas": _area_rows(run, flags_by_cell, areas, residents),
        "places": _place_rows(run, flags_by_cell, gazetteer),
    }
