import os
from pathlib import Path

import jax
import pandas as pd
import pytest

# The pure functions follow the caller's precision, and the tests compare them in float64.
jax.config.update("jax_enable_x64", True)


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
