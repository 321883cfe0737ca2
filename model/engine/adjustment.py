"""The two last steps of a forecast, which each multiply a few cells: the sharpening, and then the turnover."""

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.engine.turnover import Changes

Adjustment = list[tuple[Ints, Floats]]
"""For each step, the cells that it changed, in order, and what it multiplied them by."""


def adjust(shape: Floats, model: Model, changes: Changes | None) -> tuple[Adjustment, float]:
    """Take the steps on a product of factors, in place. Return them, and the sum of all cells after them."""
    steps = []
    total = float(shape.sum())

    def multiply(cells: Ints, multipliers: Floats) -> float:
        """Take one step, and return what it adds to the sum."""
        before = shape[cells]
        shape[cells] = after = before * multipliers
        steps.append((cells, multipliers))
        return float((after - before).sum())

    if model.sharpening is not None:
        total += multiply(*model.sharpening.multipliers(shape, total / len(shape)))
    if changes is not None and len(changes.cells):
        total += multiply(changes.cells, changes.multipliers(shape[changes.cells] / total))
    return steps, total
