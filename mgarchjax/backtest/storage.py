"""Save rolling results, and open whatever was saved."""

import os

from mgarchjax.backtest.result import Rolling
from mgarchjax.backtest.schedule import Schedule
from mgarchjax.errors import ModelError, StorageError
from mgarchjax.estimation.result import Fit
from mgarchjax.estimation.storage import archive, decode_fit
from mgarchjax.estimation.storage.archive import Document
from mgarchjax.estimation.storage.sections import (
    decode_inputs,
    decode_results,
    encode_inputs,
    encode_results,
    labels_of,
)
from mgarchjax.models.contract import Model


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
    source = archive.as_path(path)
    with archive.reading(source), open(source, "rb") as file:
        _check_signature(file.read(len(archive.CHECKPOINT_SIGNATURE)))
        document = archive.read_document(file)
        if document["kind"] == "fit":
            return decode_fit(document, model)
        if document["kind"] == "rolling":
            return _decode_rolling(document, model)
        raise StorageError(
            f"it holds a {document['kind']}, which this release cannot open. Upgrade mgarchjax."
        )


def _check_signature(start: bytes) -> None:
    if start == archive.CHECKPOINT_SIGNATURE:
        raise StorageError(
            "it is a checkpoint. Pass it to mg.rolling as checkpoint=, with the same data and "
            "settings as before."
        )
    if archive.ZIP_SIGNATURE.startswith(start):
        raise StorageError("it is empty or truncated. Restore it from a copy, or compute it again.")
    if not start.startswith(archive.ZIP_SIGNATURE):
        raise StorageError("it is damaged, or not a file that the save of mgarchjax wrote.")


def save_rolling(rolling: Rolling, path: object) -> None:
    inputs = (rolling._plan, rolling._panel, rolling._exog)
    document = encode_inputs(*inputs) | {
        "windows": encode_windows(rolling._schedule),
        "results": encode_results(rolling._arrays, labels_of(*inputs)),
    }
    archive.save_document(path, "rolling", document)


def encode_windows(schedule: Schedule) -> Document:
    counts = {name: int(getattr(schedule, name)) for name in ("window", "step", "horizon")}
    return counts | {"expanding": schedule.expanding}


def _decode_rolling(document: Document, model: object) -> Rolling:
    plan, panel, exog = decode_inputs(document, model)
    schedule = Schedule(len(panel.values), **document["windows"])
    arrays = decode_results(document["results"], labels_of(plan, panel, exog))
    if any(len(values) != schedule.refits for values in arrays.values()):
        raise ValueError("the results do not have a row for each window")
    return Rolling(plan, schedule, panel, exog, arrays)
