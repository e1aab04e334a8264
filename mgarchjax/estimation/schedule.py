"""Which rows make each window, and how the windows are cut into chains."""

from dataclasses import dataclass

import numpy as np

from mgarchjax.declarations.description import check_count
from mgarchjax.errors import DataError
from mgarchjax.estimation.windows import CHAIN_LENGTH, Chains, pad_rows, padded_length

# A chain holds at most this many forecast rows, which bounds the memory of a long `step`.
_MOST_ROWS_AHEAD = 1024


@dataclass(frozen=True)
class Schedule:
    """The windows of `rows` rows of data. The cuts depend on no later row and on no machine."""

    rows: int
    window: int
    step: int
    horizon: int
    expanding: bool

    def __post_init__(self) -> None:
        for name in ("window", "step", "horizon"):
            check_count(name, getattr(self, name), least=1)
        if self.horizon >= self.rows:
            raise DataError(
                f"horizon={self.horizon} is too long for the {self.rows} rows of data. The window "
                "and the horizon together must fit in them."
            )
        if self.window + self.horizon > self.rows:
            raise DataError(
                f"window={self.window} is too long for the {self.rows} rows of data: it leaves no "
                f"row to forecast {self.horizon} ahead. Use a window of at most "
                f"{self.rows - self.horizon}."
            )

    @property
    def targets(self) -> int:
        return self.rows - self.window

    @property
    def refits(self) -> int:
        return -(-self.targets // self.step)

    @property
    def ends(self) -> np.ndarray:
        """One past the last row of each window."""
        return np.arange(self.window, self.rows, self.step)

    @property
    def rows_ahead(self) -> int:
        """How many forecast origins each refit serves."""
        return min(self.step, self.targets)

    @property
    def length(self) -> int:
        growth = (self.refits - 1) * self.step if self.expanding else 0
        return padded_length(int(self.window + growth))

    @property
    def chain_length(self) -> int:
        return max(1, min(CHAIN_LENGTH, _MOST_ROWS_AHEAD // self.step))

    @property
    def chain_count(self) -> int:
        return -(-self.refits // self.chain_length)

    def forecast_bytes(self, dim: int) -> int:
        """The size of one refit's forecasts."""
        return 8 * self.rows_ahead * (self.horizon * dim * (dim + 1) + 1)

    def windows_of(self, chains: range) -> slice:
        size = self.chain_length
        return slice(chains.start * size, min(chains.stop * size, self.refits))

    def chunks(self, most: int, done: np.ndarray) -> list[range]:
        """The chains that have a window still to do, in runs of `most` or fewer."""
        chunks: list[range] = []
        for chain in np.unique(np.flatnonzero(~done) // self.chain_length).tolist():
            if chunks and chunks[-1].stop == chain and len(chunks[-1]) < most:
                chunks[-1] = range(chunks[-1].start, chain + 1)
            else:
                chunks.append(range(chain, chain + 1))
        return chunks

    def cut(self, returns: np.ndarray, exog: np.ndarray, chains: range) -> Chains:
        size = self.chain_length
        rows = self.length + size * self.rows_ahead + self.horizon - 1
        pieces = []
        for chain in chains:
            windows = self.windows_of(range(chain, chain + 1))
            ends = self.window + self.step * np.arange(windows.start, windows.stop)
            begins = 0 * ends if self.expanding else ends - self.window
            first = begins[0]
            data = (pad_rows(values[first:], rows) for values in (returns, exog))
            pieces.append((*data, pad_rows(begins - first, size), pad_rows(ends - begins, size)))
        return Chains(*(np.stack(field) for field in zip(*pieces, strict=True)))
