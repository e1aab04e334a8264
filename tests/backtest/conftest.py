import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mgarchjax as mg


@pytest.fixture(scope="session")
def dollar():
    """Enough rows for ten chains of windows of 1000."""
    return mg.datasets.load("ecb_fx")["USD"][:1600]


@pytest.fixture(scope="session")
def unbroken(dollar):
    return mg.rolling(mg.GARCH(), dollar, window=1000)


@pytest.fixture(scope="session")
def assert_same_run():
    def check(actual, expected):
        assert list(actual._arrays.keys() ^ expected._arrays.keys()) == []
        for name, values in expected._arrays.items():
            np.testing.assert_array_equal(actual._arrays[name], values, name, strict=True)
        assert actual.dates.equals(expected.dates)
        assert actual.status.equals(expected.status)

    return check


@pytest.fixture(scope="session")
def run_python(shared_cache):
    """Run code in a new process, which has `mg` and `dollar`."""
    preamble = (
        "import sys\n"
        "import mgarchjax as mg\n"
        f"mg.enable_compilation_cache({shared_cache!r})\n"
        "dollar = mg.datasets.load('ecb_fx')['USD'][:1600]\n"
    )

    def run(code, *arguments, **environment):
        return subprocess.run(
            [sys.executable, "-c", preamble + code, *map(str, arguments)],
            env=os.environ | environment,
            cwd=Path(mg.__file__).parent.parent,
            capture_output=True,
            text=True,
            timeout=600,
        )

    return run
