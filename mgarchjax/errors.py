"""The errors and warnings that the package raises."""


class InputError(ValueError):
    """Something that the caller gave cannot be used. The message names the cause."""


class DataError(InputError):
    """The returns, or the file that holds them, cannot be used."""


class ModelError(InputError):
    """A model, a parameter value or a fitting option makes no sense."""


class StorageError(InputError):
    """A saved fit or a checkpoint cannot be read or written."""


class MGARCHWarning(UserWarning):
    """The base of this package's warnings."""


class DataWarning(MGARCHWarning):
    """The data can be used, but not all of it, or not as the caller may expect."""


class ConvergenceWarning(MGARCHWarning):
    """An optimiser stopped before the first-order conditions held."""


class StationarityWarning(MGARCHWarning):
    """The estimated process is not covariance stationary, or its mean is not causal."""


class InferenceWarning(MGARCHWarning):
    """Standard errors are missing or in doubt."""


class PrecisionWarning(MGARCHWarning):
    """A pure function is running in JAX's float32, so its results differ from a fit's."""
