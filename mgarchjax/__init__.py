"""Multivariate GARCH estimation in JAX: exact derivatives and fast rolling refits.

The names of `__init__.pyi` are imported when first used, so that `mgarchjax --help` does not wait
for JAX.
"""

import gc

import lazy_loader

from mgarchjax.version import __version__ as __version__

_import, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # Importing JAX and pandas leaves no garbage, yet the collector would keep looking for some.
    collecting = gc.isenabled()
    gc.disable()
    try:
        value = globals()[name] = _import(name)
    finally:
        if collecting:
            gc.enable()
    return value
