"""A fit as a document."""

from typing import Any

from mgarchjax.estimation.estimator import Estimates
from mgarchjax.estimation.result import Fit
from mgarchjax.estimation.storage.archive import Document, save_document
from mgarchjax.estimation.storage.sections import (
    DETAILS,
    decode_inputs,
    decode_results,
    encode_inputs,
    encode_results,
    labels_of,
)

_ESTIMATES = ("theta", "units", "status", "evaluations", "loglik")


def save_fit(fit: Fit, path: object) -> None:
    inputs, estimates = (fit._plan, fit._panel, fit._exog), fit._estimates
    arrays = {name: getattr(estimates, name) for name in _ESTIMATES}
    arrays |= {DETAILS + name: values for name, values in estimates.details.items()}
    known = {name: values for name, values in arrays.items() if values is not None}
    document = encode_inputs(*inputs) | {
        "estimation_rows": fit._estimation_rows,
        "results": encode_results(known, labels_of(*inputs)),
    }
    save_document(path, "fit", document)


def decode_fit(document: Document, model: Any) -> Fit:
    inputs = decode_inputs(document, model)
    saved = decode_results(document["results"], labels_of(*inputs))
    # `[()]` makes a scalar of an array without axes, as it was before it was saved.
    arrays = {name: values[()] for name, values in saved.items()}
    estimates = Estimates(
        **{name: arrays[name] for name in _ESTIMATES if name in arrays},
        details={
            name.removeprefix(DETAILS): values
            for name, values in arrays.items()
            if name.startswith(DETAILS)
        },
    )
    return Fit(*inputs, estimates, document["estimation_rows"])
