"""Draws of what the records leave out: the number of infections for each draw, and whole histories for some."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

# For each person: whether `infected` and, with times, their `infection`, `start` and `stop`, whether `missed`,
# and the `infector` and `route` (-1 if not explained).
Hidden: TypeAlias = dict[str, np.ndarray]
MOST_STORED, FEWEST_HISTORIES = 1_000_000, 100  # histories times people; histories


def spacing(shape: tuple[int, ...], people: int) -> int:
    """With so many chains and draws, one draw in how many has its history stored."""
    return min(-(-shape[0] * shape[1] // max(MOST_STORED // people, FEWEST_HISTORIES)), shape[1])


class HiddenDraws(NamedTuple):
    infections: np.ndarray  # by chain and draw
    histories: dict[tuple[int, int], Hidden]  # by the positions of their chain and draw

    def dataset(self) -> xr.Dataset:
        chain, draw = np.transpose(list(self.histories))
        names = next(iter(self.histories.values()))
        stacked = {
            name: (("history", "person"), np.stack([h[name] for h in self.histories.values()])) for name in names
        }
        return xr.Dataset({**stacked, "from_chain": ("history", chain), "from_draw": ("history", draw)})

    @classmethod
    def of(cls, infections: np.ndarray, posterior: xr.Dataset, stored: xr.Dataset | None) -> HiddenDraws:
        """Histories are matched to the posterior's draws by label, so that it may have been sliced."""
        if stored is None:
            return cls(infections, {})
        chains, draws = ({label: k for k, label in enumerate(np.ravel(posterior[dim]))} for dim in ("chain", "draw"))
        arrays = {str(name): v.transpose("history", "person").to_numpy() for name, v in stored.items() if v.ndim == 2}
        labels = enumerate(zip(stored["from_chain"].to_numpy(), stored["from_draw"].to_numpy(), strict=True))
        histories = {
            (chains[chain], draws[draw]): {name: values[k] for name, values in arrays.items()}
            for k, (chain, draw) in labels
            if chain in chains and draw in draws
        }
        return cls(infections, histories)

    def resampled(self, chosen: np.ndarray) -> HiddenDraws:
        """For a posterior whose draws, taken in one row, are these of the present one."""
        shape = self.infections.shape
        pairs = zip(np.ndindex(shape), (divmod(int(k), shape[1]) for k in chosen), strict=True)
        histories = {(new[0], new[1]): self.histories[old] for new, old in pairs if old in self.histories}
        return HiddenDraws(self.infections.ravel()[chosen].reshape(shape), histories)
