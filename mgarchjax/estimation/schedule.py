"""Which rows make each window, and how the windows are cut into chains."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mgarchjax.declarations.description import check_count
from mgarchjax.errors import DataError
from mgarchjax.estimation.windows import Chains, pad_rows, padded_length

#: With more assets a run holds no covariances, and makes them again when they are needed.
MOST_ASSETS_HELD = 50
# In a chain. The limit on its forecast rows bounds the memory of a long `step`.
_MOST_WINDOWS, _MOST_ROWS_AHEAD = 64, 1024
# Unrelated samples gain nothing from a long chain, and a short one shares them among the cores.
_MOST_SAMPLES = 16
_MOST_ROWS_IN_ALL = 2**16


class Cuts(abc.ABC):
    """Numbered windows of `length` padded rows. A chain begins at each `chain_length`th."""

    @property
    @abc.abstractmethod
    def length(self) -> int: ...

    @property
    @abc.abstractmethod
    def chain_length(self) -> int: ...

    def forecast_bytes(self, dim: int, held: bool = True) -> int:
        """The size of one window's forecasts, with their covariances if those are `held`."""
        return 0

    def by_chain(self, windows: range) -> list[range]:
        size = self.chain_length
        edges = range(windows.start - windows.start % size + size, windows.stop, size)
        return list(map(range, [windows.start, *edges], [*edges, windows.stop]))

    def chunks(self, most: int, done: np.ndarray) -> list[range]:
        """The windows still to do, in unbroken runs of `most` chains or fewer."""
        edges = np.flatnonzero(np.diff(~done, prepend=False, append=False)).tolist()
        chunks = []
        for chains in map(self.by_chain, map(range, edges[::2], edges[1::2])):
            groups = (chains[first : first + most] for first in range(0, len(chains), most))
            chunks += [range(group[0].start, group[-1].stop) for group in groups]
        return chunks


@dataclass(frozen=True)
class Schedule(Cuts):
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
                f"horizon={self.horizon} is too long for the {self.rows} observations of data. "
                "The window and the horizon together must fit in them."
            )
        if self.window + self.horizon > self.rows:
            raise DataError(
                f"window={self.window} is too long for the {self.rows} observations of data: it "
                f"leaves no observation to forecast {self.horizon} ahead. Use a window of at most "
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
    def firsts(self) -> np.ndarray:
        return (self.ends - self.window) * (not self.expanding)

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
        return max(1, min(_MOST_WINDOWS, _MOST_ROWS_AHEAD // self.step))

    def forecast_bytes(self, dim: int, held: bool = True) -> int:
        return 8 * self.rows_ahead * (self.horizon * dim * (dim * held + 1) + dim)

    def cut(
        self,
        returns: np.ndarray,
        exog: np.ndarray,
        windows: range,
        members: np.ndarray | None = None,
    ) -> Chains:
        """`members` says which assets each of the run's windows takes, if not all."""
        members = np.zeros((windows.stop, 0), bool) if members is None else members
        size = self.chain_length
        rows = self.length + size * self.rows_ahead + self.horizon - 1
        pieces = []
        for chain in self.by_chain(windows):
            ends = self.window + self.step * np.arange(chain.start, chain.stop)
            begins = 0 * ends if self.expanding else ends - self.window
            first = begins[0]
            data = (pad_rows(values[first:], rows) for values in (returns, exog))
            by_window = (begins - first, ends - begins, members[chain.start : chain.stop])
            pieces.append((*data, *(pad_rows(each, size) for each in by_window)))
        return Chains(*(np.stack(field) for field in zip(*pieces, strict=True)))


@dataclass(frozen=True)
class Unrelated(Cuts):
    """Separate samples, padded to one length and laid end to end."""

    longest: int

    @property
    def length(self) -> int:
        return padded_length(self.longest)

    @property
    def chain_length(self) -> int:
        return max(1, min(_MOST_SAMPLES, _MOST_ROWS_IN_ALL // self.length))

    def cut(
        self, returns: Sequence[np.ndarray], exog: Sequence[np.ndarray], windows: range
    ) -> Chains:
        size, pieces = self.chain_length, []
        for chain in self.by_chain(windows):
            data = (
                np.concatenate([pad_rows(values[each], self.length) for each in chain])
                for values in (returns, exog)
            )
            counts = pad_rows(np.array([len(returns[each]) for each in chain]), size)
            rows = (pad_rows(values, size * self.length) for values in data)
            pieces.append((*rows, self.length * np.arange(size), counts, np.zeros((size, 0), bool)))
        return Chains(*(np.stack(field) for field in zip(*pieces, strict=True)))
