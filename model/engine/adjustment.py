"""The two last steps of a forecast, which each multiply a few cells: the sharpening, and then the turnover."""

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.engine.turnover import Changes

Adjustment = list[tuple[Ints, Floats]]
"""For each step, the cells that it changed, in order, and what it multiplied them by."""


def adjust(shape: Floats, model: Model, changes: Changes | None) -> Adjustment:
    """Take the steps on a product of factors, in place."""
    steps = []
    if model.sharpening is not None:
        cells, multipliers = model.sharpening.multipliers(shape)
        shape[cells] *= multipliers
        steps.append((cells, multipliers))
    if changes is not None and len(changes.cells):
        multipliers = changes.multipliers(shape)
        shape[changes.cells] *= multipliers
        steps.append((changes.cells, multipliers))
    return steps
