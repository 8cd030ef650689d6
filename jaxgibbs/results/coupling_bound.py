"""What `jaxgibbs.coupling_bound` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgibbs.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class CouplingBound:
    """An estimated upper bound on the total-variation distance of (theta, Sigma) to the posterior.

    Attributes:
        sweeps: 0, 1, 2, ...
        bound, std_error: The bound after that many sweeps, at most 1, and its Monte Carlo error.
        meeting_times: Each pair's tau; infinite if it never met.
        lag, seed: Those that were given or chosen.
    """

    sweeps: np.ndarray
    bound: np.ndarray
    std_error: np.ndarray
    meeting_times: np.ndarray
    lag: int
    seed: int

    def warmup(self, distance: float = 0.01) -> int | None:
        """Return the first sweep whose bound is below `distance`; None if some pair never met."""
        pairs = len(self.meeting_times)
        if not 1 / pairs <= distance < 1:
            raise InputError(
                f"`distance` is {distance!r}, but {pairs} pairs measure distances from "
                f"{1 / pairs:.2g} up to 1. Give one of those, or raise `num_pairs`."
            )
        below = self.sweeps[self.bound < distance]
        return int(below[0]) if len(below) else None

    def plot(self, distance: float = 0.01, *, ax: Any = None) -> "Figure":
        """Plot the bound against sweeps, and mark where it passes `distance`."""
        from jaxgibbs.report.convergence_plots import plot_total_variation

        curve = self.sweeps, self.bound, self.std_error
        return plot_total_variation(*curve, threshold=distance, ax=ax)

    def __repr__(self) -> str:
        pairs, apart = len(self.meeting_times), np.isinf(self.meeting_times).sum()
        about = f"{pairs:,} pairs of chains at lag {self.lag:,}, seed {self.seed}"
        if apart:
            return f"No bound: {apart:,} never met, of {about}."
        distance = max(0.01, 1 / pairs)
        return (
            f"Within total-variation distance {distance:.2g} of the posterior after "
            f"{self.warmup(distance):,} sweeps, by {about}."
        )
