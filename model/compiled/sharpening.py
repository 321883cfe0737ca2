"""The last step of the default model, which makes the numbers of the highest cells true."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sharpening:
    """A rising map of each cell's *log risk*, the logarithm of its share over the mean share.

    A cell's log risk gains `lifts` at the `knots`, along straight lines between them. The first lift is zero, and the
    last holds for all higher cells. The order of the cells does not change.
    """

    knots: Floats
    lifts: Floats

    def multipliers(self, shape: Floats, mean: float) -> tuple[Ints, Floats]:
        """The cells of a surface with this mean that change, in order, and what each is multiplied by."""
        cells = np.flatnonzero(shape > mean * np.exp(self.knots[0]))
        return cells, np.exp(np.interp(np.log(shape[cells] / mean), self.knots, self.lifts))
