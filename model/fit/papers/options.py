"""The options of each published model, which a user gives by name."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import normal_type
from nearcast.model.data.phrases import Parameter
from nearcast.model.fit.interface import Options
from nearcast.model.fit.zones import Zones


def _listed(value: object) -> object:
    """Text as the list of its comma-separated parts. Any other value is left as it is."""
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


# The square of a smaller distance or time is lost in rounding.
_LEAST_SIZE = 1e-6
_MOST_SIZE = 100_000
_Size = Annotated[float, Field(ge=_LEAST_SIZE, le=_MOST_SIZE)]
_Margin = Annotated[float, Field(gt=0, le=_MOST_SIZE)]
_Chosen = _Size | Literal["cv"]  # a bandwidth, or "cv" to choose it by cross-validation
_Names = Annotated[list[str], BeforeValidator(_listed)]


class ReinhartOptions(Options):
    """The options of Reinhart & Greenhouse's model. docs/reference/research-models.md explains each."""

    indicators: _Names = Field(default_factory=list)
    covariates: _Names = Field(default_factory=list)
    background: Literal["loglinear", "kernel"] = "loglinear"
    edges: Literal["exact", "buffer", "none"] = "exact"
    buffer_m: _Margin = 300
    buffer_days: _Margin = 30
    delta_m: Annotated[float, Field(ge=0, le=500)] = 10
    intervals: Literal["rathbun", "hessian"] = "rathbun"
    reach_m: _Size = 1000
    reach_days: _Size = 365

    @field_validator("reach_m")
    @classmethod
    def _beyond_delta(cls, reach_m: float, info: ValidationInfo) -> float:
        if reach_m <= info.data.get("delta_m", 0):
            raise ValueError("it must be greater than delta_m, or no incident could trigger another")
        return reach_m

    def other_types(self) -> list[str]:
        return list(dict.fromkeys(map(normal_type, self.indicators)))

    def chosen_covariates(self, zones: Zones | None) -> Zones | None:
        if self.covariates and zones is None:
            raise NearcastError(
                "The option covariates chooses from a file. Name it with ", Parameter("covariates"), "."
            )
        return zones and zones.chosen(self.covariates)


class DeclusteringOptions(Options):
    """What Mohler et al. and Gilmour & Higham share."""

    neighbours: Annotated[int, Field(ge=2, le=1000)] = 15
    background_m: _Chosen = "cv"
    leave_location_out: bool = False
    reflect: bool = True
    reach_m: _Size = 1000
    reach_days: _Size = 90
    seed: Annotated[int, Field(ge=0)] = 0


class MohlerOptions(DeclusteringOptions):
    """The options of Mohler et al.'s model. docs/reference/research-models.md explains each."""

    trend: bool = True
    exact_repeats: bool = True
    keep_spread: bool = True


class GilmourHighamOptions(DeclusteringOptions):
    """The options of Gilmour & Higham's model. docs/reference/research-models.md explains each."""

    neighbours: Annotated[int, Field(ge=2, le=1000)] = 50
    background_m: _Chosen = 150
    leave_location_out: bool = True
    distance: Literal["euclidean", "manhattan", "chebyshev"] = "euclidean"
    normalisation: Literal["corrected", "rosser-cheng"] = "corrected"


class ZhuangMateuOptions(Options):
    """The options of Zhuang & Mateu's model. docs/reference/research-models.md explains each."""

    periodic: bool = True
    triggering: bool = True
    trend_days: _Chosen = 10
    weekly_days: _Chosen = 0.5
    daily_days: _Chosen = 0.03
    background_m: _Chosen = "cv"
    response_days: _Size = 0.25
    response_m: _Size = 40
    reach_m: _Size = 500
    reach_days: _Size = 15
