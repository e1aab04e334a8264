"""Open whatever was saved."""

import os

from mgarchjax.core.contract import Model
from mgarchjax.errors import ModelError
from mgarchjax.results.fit import Fit
from mgarchjax.results.rolling import Rolling
from mgarchjax.storage.records import FitRecord, read_record


def load(
    path: str | os.PathLike[str], *, model: Model | type[Model] | None = None
) -> Fit | Rolling:
    """Open a file that `save` wrote, in this release or an earlier one. It runs no code.

    Args:
        model: For a model of your own: its class, or the model itself. This is needed only if the
            class cannot be found by name among those already defined, or made from its fields.
    """
    if model is not None and not issubclass(
        model if isinstance(model, type) else type(model), Model
    ):
        raise ModelError(f"model must be a model or its class, not {model!r}.")
    record = read_record(path, model)
    return Fit(*record) if isinstance(record, FitRecord) else Rolling(*record)
