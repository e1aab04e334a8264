import numpy as np
import pandas as pd
import pytest

from mgarchjax.data.reading import read_returns
from mgarchjax.errors import DataError


@pytest.fixture
def prices():
    """Sixty weekdays of three prices, of which one needs a thousands separator."""
    steps = np.random.default_rng(0).normal(scale=0.01, size=(60, 3))
    values = np.round([1.1, 155.0, 1440.0] * np.exp(steps.cumsum(axis=0)), 4)
    dates = pd.bdate_range("2024-01-02", periods=60, name="Date", unit="us")
    return pd.DataFrame(values, pd.DatetimeIndex(dates, freq=None), ["USD", "JPY", "KRW"])


@pytest.fixture
def returns(prices):
    return 100 * np.log(prices).diff().iloc[1:]


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def reads_as(write):
    """Assert that a file's content, or a path or paths, gives the expected returns."""

    def check(source, expected, **options):
        paths = write(source) if isinstance(source, str | bytes) else source
        pd.testing.assert_frame_equal(read_returns(paths, **options), expected, rtol=0, atol=1e-11)

    return check


@pytest.fixture
def refusal(write, capsys):
    """The message for a file's content, or a path or paths: one line, with nothing printed."""

    def message(source, **options):
        paths = write(source) if isinstance(source, str | bytes) else source
        capsys.readouterr()
        with pytest.raises(DataError) as caught:
            read_returns(paths, **options)
        assert "\n" not in str(caught.value)
        assert capsys.readouterr() == ("", "")
        return str(caught.value)

    return message


@pytest.fixture
def bars():
    """Make one asset's quotes from a path of eight trades a day, with a gap overnight."""

    def make(rng, dates, level=100.0, gap=0.5, digits=2):
        steps = rng.standard_t(5, (len(dates), 9)) * [gap, *[8**-0.5] * 8] / 100
        path = (level * np.exp(steps.cumsum()).reshape(steps.shape)).round(digits)
        volume = np.exp(13 + rng.normal(0, 0.3, len(dates))).astype(int)
        quotes = [path[:, 0], path.max(axis=1), path.min(axis=1), path[:, -1], volume]
        names = ["open", "high", "low", "close", "volume"]
        return pd.DataFrame(dict(zip(names, quotes, strict=True)), dates)

    return make
