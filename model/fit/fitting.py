"""Fits any model by name. A model keeps its recipe, so that a refit follows the same one."""

from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import ValidationError
from threadpoolctl import threadpool_limits

from nearcast.model.compiled.definition import Model
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.em import Progress, silent
from nearcast.model.fit.papers.catalogue import Declustering
from nearcast.model.fit.papers.declustering import fit_by_declustering
from nearcast.model.fit.papers.options import (
    DeclusteringOptions,
    GilmourHighamOptions,
    MohlerOptions,
    Options,
    ReinhartOptions,
    ZhuangMateuOptions,
)
from nearcast.model.fit.papers.reinhart import fit_reinhart
from nearcast.model.fit.papers.zhuang_mateu import fit_zhuang_mateu
from nearcast.model.fit.papers.zones import Zones
from nearcast.model.fit.training import MIN_OF_TYPE, Training

DEFAULT = "default"
MODELS: dict[str, type[Options]] = {
    DEFAULT: Options,
    "reinhart": ReinhartOptions,
    "mohler": MohlerOptions,
    "zhuang-mateu": ZhuangMateuOptions,
    "gilmour-higham": GilmourHighamOptions,
}


@dataclass(frozen=True, eq=False)
class Recipe:
    """`zones` are in degrees."""

    name: str = DEFAULT
    options: Options = field(default_factory=Options)
    zones: Zones | None = None

    @classmethod
    def checked(cls, name: str, given: dict[str, Any], zones: Zones | None = None) -> "Recipe":
        if name not in MODELS:
            raise NearcastError(f"There is no model {name!r}. Choose from: {', '.join(MODELS)}.")
        try:
            options = MODELS[name].model_validate(given)
        except ValidationError as error:
            problem, known = error.errors()[0], ", ".join(MODELS[name].model_fields) or "none"
            raise NearcastError(
                f"Bad option {problem['loc'][0]}: {problem['msg']}. Those of {name} are: {known}."
            ) from None
        if isinstance(options, ReinhartOptions):
            if options.covariates and zones is None:
                raise NearcastError("The option covariates chooses from a file. Name it with --covariates.")
            return cls(name, options, zones and zones.chosen(options.covariates))
        if zones is not None:
            raise NearcastError("Only --model reinhart uses covariates. Choose it, or leave --covariates out.")
        return cls(name, options)

    @classmethod
    def of(cls, model: Model) -> "Recipe":
        zones = Zones.from_stored(model.recipe["zones"]) if model.recipe.get("zones") else None
        return cls.checked(model.name, model.recipe.get("options", {}), zones)


def fit_model(
    training: Training, recipe: Recipe, warm: Model | None = None, progress: Progress = silent
) -> tuple[Model, Declustering | None]:
    """The default model is no cluster process, so it has no declustering."""
    if recipe.name == DEFAULT:
        return fit_default(training, warm, progress), None
    if training.calendar.report_delay_s:
        raise NearcastError(f"The model {recipe.name} has no report delay. Leave it out, or use the default model.")
    options, types = recipe.options, training.history.types
    if missing := [name for name in options.other_types() if name not in types]:
        raise TooLittleDataError(
            f"The indicator {missing[0]!r} has fewer than {MIN_OF_TYPE} incidents here. "
            f"Choose from: {', '.join(types[1:])}."
        )
    used = list(dict.fromkeys([types[0], *options.other_types()]))
    cells = training.cells[training.history.kinds_in(used) >= 0]
    training = replace(training, history=training.history.with_types(used), cells=cells)
    with threadpool_limits(1, "blas"):
        if isinstance(options, ReinhartOptions):
            model, declustering = fit_reinhart(training, options, recipe.zones, warm, progress)
        elif isinstance(options, ZhuangMateuOptions):
            model, declustering = fit_zhuang_mateu(training, options, progress)
        else:
            assert isinstance(options, DeclusteringOptions)
            model, declustering = fit_by_declustering(recipe.name, training, options, progress)
    stored = {"options": options.model_dump(), "zones": recipe.zones and recipe.zones.stored()}
    return replace(model, recipe=stored), declustering
