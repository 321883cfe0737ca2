"""The last step of every fit: joins what was estimated with the incidents that it was estimated from."""

import numpy as np

from nearcast.model.compiled.calendar import Calendar
from nearcast.model.compiled.definition import FitSummary, Layer, Level, Model
from nearcast.model.data.arrays import Floats
from nearcast.model.fit.training import Training


def compile_model(
    name: str,
    training: Training,
    summary: FitSummary,
    background: Floats,
    *,
    stencils: tuple[Floats, ...] = (),
    layers: tuple[Layer, ...] = (),
    calendar: Calendar | None = None,
    calendar_on_layers: bool = True,
    powers: tuple[float, ...] = (1.0,),
    level: Level | None = None,
) -> Model:
    """The model made of these estimates and the training's grid, period and incidents.

    `Model` explains each part. With a background alone, the forecast is the same in every hour.
    """
    return Model(
        name=name,
        target=training.history.types[0],
        grid=training.grid,
        calendar=calendar or training.calendar,
        background=background,
        stencils=stencils or (np.ones((1, 1)),),
        layers=layers,
        history=training.history,
        start=training.start,
        end=training.end,
        fit=summary,
        powers=powers,
        level=level,
        calendar_on_layers=calendar_on_layers,
        screen=training.screen,
    )
