"""The settings of a region's own lists, as the region log holds them."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from nearcast.model.data.times import MAX_HORIZON_HOURS
from nearcast.model.products.units.kinds import Unit
from nearcast.streams.limits import LIST_NAME_PATTERN, MAX_HORIZONS_OF_A_LIST, MAX_PLACES_OF_A_LIST, MAX_TARGETS

_Count = Annotated[int, Field(ge=1, le=MAX_PLACES_OF_A_LIST)]
_Horizon = Annotated[int, Field(ge=1, le=MAX_HORIZON_HOURS)]
_Site = tuple[str, Annotated[float, Field(ge=-360, le=360)], Annotated[float, Field(ge=-90, le=90)]]


class ListSettings(BaseModel):
    """One list that workers publish each hour. The fields are the arguments of `nearcast.forecast`.

    Each site is a name, a longitude and a latitude. The beats, the exclusion areas and the streets are the region's.
    Logs and checkpoints store these names, so a change needs a migration.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    name: Annotated[str, Field(pattern=LIST_NAME_PATTERN)]
    targets: Annotated[tuple[str, ...], Field(min_length=1, max_length=MAX_TARGETS)]
    weights: tuple[float, ...] | None = None
    hours: Annotated[tuple[_Horizon, ...], Field(min_length=1, max_length=MAX_HORIZONS_OF_A_LIST)] = (1,)
    top: _Count = 20
    per_beat: _Count | None = None
    unit: Unit = Unit.CELL
    radius: float | None = None
    sites: tuple[_Site, ...] = ()
    length: float | None = None
    resolution: int | None = None

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if list(self.hours) != sorted(set(self.hours)) or list(self.targets) != sorted(set(self.targets)):
            raise ValueError("hours and targets must be in rising order")
        if self.weights is not None and len(self.weights) != len(self.targets):
            raise ValueError("each target needs one weight")
        return self
