import gc
import os
from pathlib import Path

import jax
import pandas as pd
import pytest

from mgarchjax.numerics import cache

# The pure functions follow the caller's precision, and the tests compare them in float64.
jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects that last, and the collector would keep walking through them.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory, worker_id):
    """Where the workers, and the processes that they start, keep their compiled programs."""
    run = tmp_path_factory.getbasetemp()
    cache._folder = (run if worker_id == "master" else run.parent) / "programs"
    cache._folder.mkdir(exist_ok=True)
    return str(cache._folder)


@pytest.fixture(scope="session")
def external():
    """Load a data set that may not be redistributed, such as external("dow30.csv")."""

    def load(name):
        folder = os.environ.get("MGARCHJAX_TEST_DATA")
        if not folder:
            pytest.skip(f"needs {name}: set MGARCHJAX_TEST_DATA to the folder that holds it")
        frame = pd.read_csv(Path(folder) / name)
        return frame.set_index(pd.to_datetime(frame.pop("Date"))) if "Date" in frame else frame

    return load
