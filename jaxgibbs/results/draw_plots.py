"""The plots of a fit, or of a function of its draws."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgibbs.errors import InputError
from jaxgibbs.options import checks_kinds
from jaxgibbs.results.entries import Labelled, axis_labels, select
from jaxgibbs.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Sequence[str] | None


class Plots:
    """Each method returns a matplotlib Figure, and draws on `ax` (one Axes a panel) if given.

    `names` picks whole values ("theta") or entries ("Sigma[a, b]"). Of more than `max_panels`
    entries, those with the highest R-hat are shown.
    """

    def __init__(
        self,
        posterior: Posterior,
        naming: Labelled | None = None,
        draws: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`naming` and `draws` are those of a function of the posterior's own."""
        self._posterior, self._sweeps, self._diagonal = posterior, posterior.sweeps, draws is None
        self._naming, self._draws = naming or posterior.problem, draws or posterior.kept_draws()

    @checks_kinds
    def trace(self, names: Names = None, *, max_panels: int = 12, ax: Any = None) -> "Figure":
        """Plot each chain's path. Of many chains, plot a few over the range of them all."""
        chosen = self._select(names)
        return _drawing().plot_trace(*chosen, sweeps=self._sweeps, max_panels=max_panels, ax=ax)

    @checks_kinds
    def density(
        self, names: Names = None, *, prob: float = 0.95, max_panels: int = 12, ax: Any = None
    ) -> "Figure":
        """Plot posterior densities with their equal-tailed intervals."""
        chosen = self._select(names)
        return _drawing().plot_density(*chosen, prob=prob, max_panels=max_panels, ax=ax)

    @checks_kinds
    def rank(self, names: Names = None, *, max_panels: int = 12, ax: Any = None) -> "Figure":
        """Plot each chain's histogram of ranks, which is flat if the chains have mixed."""
        return _drawing().plot_rank(*self._select(names), max_panels=max_panels, ax=ax)

    @checks_kinds
    def autocorrelation(
        self, names: Names = None, *, max_lag: int = 40, max_panels: int = 12, ax: Any = None
    ) -> "Figure":
        """Plot the chains' mean autocorrelation, and its spread among them."""
        return _drawing().plot_autocorrelation(
            *self._select(names), max_lag=max_lag, max_panels=max_panels, ax=ax
        )

    @checks_kinds
    def rhat(self, names: Names = None, *, ax: Any = None) -> "Figure":
        """Plot R-hat against sweeps: the nested one, if the run had superchains."""
        return _drawing().plot_rhat(
            *self._select(names),
            sweeps=self._sweeps,
            num_superchains=self._posterior.options.num_superchains,
            ax=ax,
        )

    def joint(self, x: str, y: str, *, ax: Any = None) -> "Figure":
        """Plot the draws of two entries, with their 50% and 95% densest regions."""
        draws, names = self._select([x, y])
        if len(names) != 2:
            raise InputError(f"Give two single entries, such as {names[0]!r} and {names[1]!r}.")
        return _drawing().plot_joint(draws, names, ax=ax)

    @checks_kinds
    def correlations(
        self, *, group: Any = None, prob: float = 0.95, max_pairs: int = 30, ax: Any = None
    ) -> "Figure":
        """Plot the strongest correlations with intervals. `group` picks one of several Sigmas."""
        if "Sigma" not in self._draws or "Sigma" not in self._naming.axes:
            raise InputError(f"This plot needs draws of Sigma, and there are {list(self._draws)}.")
        Sigma = self._draws["Sigma"]
        *groups, _, columns = axis_labels(self._naming, "Sigma", Sigma.shape[2:])
        chosen = group if isinstance(group, tuple) and len(groups) > 1 else (group,) * len(groups)
        for labels, label in zip(map(list, groups), chosen, strict=True):
            if label not in labels:
                raise InputError(f"This fit has several Sigmas. Give `group`, one of {labels}.")
            Sigma = Sigma[:, :, labels.index(label)]
        present: Any = np.flatnonzero(np.diag(Sigma[0, 0]) > 0)
        Sigma, names = Sigma[..., present[:, None], present], [str(columns[j]) for j in present]
        return _drawing().plot_correlation_intervals(
            Sigma, names, prob=prob, max_pairs=max_pairs, ax=ax
        )

    def _select(self, names: Names) -> tuple[np.ndarray, list[str]]:
        return select(self._naming, self._draws, names, self._diagonal)


def _drawing() -> ModuleType:
    from jaxgibbs.report import convergence_plots

    return convergence_plots
