"""Estimators that are not a model's own, and so take options of their own."""

import abc
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from mgarchjax.errors import ModelError
from mgarchjax.models.contract import Model
from mgarchjax.models.stages import Stage
from mgarchjax.numerics.description import Description

# Imported on use, since they build on the engine that this module is part of.
_BY_NAME = {"dc-profile": ("dc_profile", "DCProfile"), "pearson": ("pearson", "Pearson")}
_REGISTERED_BY = {"ContainedStage": "contained", "RankStage": "ranks", "WideStage": "melar_search"}


class Estimator(Description):
    """What `method=` takes besides a name."""

    name: ClassVar[str]

    @abc.abstractmethod
    def stages(self, model: Model, dim: int) -> list[Stage]: ...

    def report(
        self, details: Mapping[str, np.ndarray], labels: Sequence[str], names: Sequence[str]
    ) -> dict[str, Any]:
        """What the stages left in `Estimates.details` for one fit, labelled for `Fit.details`."""
        return dict(details)

    def notes(self, report: Mapping[str, Any]) -> list[str]:
        """Sentences for the summary."""
        return []


def register_stages(stages: Sequence[Stage]) -> None:
    """Import what runs a model's own kinds of stage, so that no other model pays for it."""
    for name in {type(stage).__name__ for stage in stages} & _REGISTERED_BY.keys():
        import_module(f"{__package__}.{_REGISTERED_BY[name]}")


def resolve_method(model: Model, method: object) -> str | Estimator:
    if method is None:
        return model.methods[0]
    if isinstance(method, Estimator) or (isinstance(method, str) and method in model.methods):
        return method
    if isinstance(method, str) and method in _BY_NAME:
        module, name = _BY_NAME[method]
        return getattr(import_module(f"{__package__}.{module}"), name)()
    raise ModelError(
        f"{model!r} cannot be fitted by method={method!r}. "
        f"Its own methods are {', '.join(map(repr, model.methods))}."
    )
