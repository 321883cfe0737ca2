"""How long the same cells stay flagged, and which areas the flags fall on."""

import numpy as np

from nearcast.model.data.areas import PERSISTENT_SHARE, Areas
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.evaluate.diagnostics.plain import Section, divided, listed
from nearcast.model.evaluate.diagnostics.run import Run
from nearcast.model.evaluate.diagnostics.shapes import PARTS, parts_of

_SPELL_EDGES_HOURS = (1, 2, 6, 24, 7 * 24, 30 * 24)


def spells(flags: Ints) -> Ints:
    """The length of every unbroken run of hours in which one cell was flagged. `flags` has a row for each hour."""
    moments = np.sort((flags * (len(flags) + 1) + np.arange(len(flags))[:, None]).ravel())
    return np.diff(np.flatnonzero(np.diff(moments, prepend=-2, append=-2) != 1))


def concentration(run: Run, areas: Areas | None, residents: Floats | None) -> Section:
    grid = run.model.grid
    flags = np.array(run.log.flags)
    flagged, struck = (np.bincount(cells, minlength=len(grid)) for cells in (flags.ravel(), run.cells))
    pairs = zip(run.walk.periods.tolist(), run.walk.cells.tolist(), strict=True)
    caught = {(hour, cell) for hour, cell in pairs if cell in flags[hour]}
    lengths = spells(flags)
    by_length = np.bincount(
        np.searchsorted(_SPELL_EDGES_HOURS, lengths, side="right") - 1, lengths, len(_SPELL_EDGES_HOURS)
    )
    if areas is None:
        parts = parts_of(grid, run.cells)
        members = {name: np.flatnonzero(parts == number) for number, name in enumerate(PARTS)}
    else:
        members = dict(zip(areas.names, areas.cells_in(grid), strict=True))
    # Residents of areas outside the region would make every share inside it look too large.
    inside = np.array([len(cells) > 0 for cells in members.values()])
    people = np.full(len(members), np.nan) if residents is None else residents * inside
    columns = {
        "flag_share": divided([flagged[cells].sum() for cells in members.values()], flags.size),
        "incident_share": divided([struck[cells].sum() for cells in members.values()], len(run.cells)),
        "resident_share": divided(people, people.sum()),
        "cell_share": np.array([len(cells) for cells in members.values()]) / len(grid),
    }
    rows = [
        {"area": name, **dict(zip(columns, row, strict=True))}
        for name, kept, *row in zip(members, inside, *map(listed, columns.values()), strict=True)
        if kept
    ]
    return {
        "top_n": flags.shape[1],
        "distinct_cells": int(np.count_nonzero(flagged)),
        "flags_with_incident_share": len(caught) / flags.size,
        "persistent_share": float(flagged[flagged >= PERSISTENT_SHARE * len(flags)].sum() / flags.size),
        "longest_spell_hours": int(lengths.max()),
        "spell_edges_hours": list(_SPELL_EDGES_HOURS),
        "flag_share_by_spell": listed(by_length / flags.size),
        "areas": sorted(rows, key=lambda row: -row["flag_share"]),
    }
