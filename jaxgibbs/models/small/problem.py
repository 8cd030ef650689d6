"""One column of numbers in one, two or many groups, set up for this folder's samplers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import Sampler, in_precision
from jaxgibbs.errors import InputError
from jaxgibbs.models.problem import Description, Problem
from jaxgibbs.models.small import many_groups, one_group, two_groups
from jaxgibbs.models.small.one_column import Data
from jaxgibbs.models.small.scalar import Location, Spread
from jaxgibbs.models.stored import stored
from jaxgibbs.plan.standardise import observed_units
from jaxgibbs.priors import HuangWand
from jaxgibbs.tables import Schema

# The kind of a problem: its model, and the values that it records.
_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "univariate": (one_group, ("theta", "sigma")),
    "two-group": (two_groups, ("mu", "delta", "sigma", "difference")),
    "hierarchical": (many_groups, ("mu", "tau", "sigma", "theta")),
}
_HALF_T_DF = 2.0  # that of every standard deviation under HuangWand

stored("one-column data")(Data)
stored("location prior")(Location)
stored("spread prior")(Spread)
for _kind, (_model, _) in _KINDS.items():
    stored(f"{_kind} prior")(_model.Prior)


@stored("one-column problem")
@dataclass(frozen=True, eq=False)
class OneColumnProblem(Problem):
    kind: str
    columns: tuple[str, ...] = field()
    prior: Any  # the model's Prior, on the scale of `data`
    prior_name: str
    data: Data | None
    schema: Schema | None = None

    data_field = "data"

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(_KINDS[self.kind][1], ())

    @property
    def labels(self) -> dict[str, Sequence[Any]]:
        return {}

    @property
    def description(self) -> Description:
        return Description(f"{self.kind} normal model", self.prior_name)

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        assert self.data is not None
        prior, data = in_precision((self.prior, self.data), dtype)
        # The units stay in float64, or a large offset would swallow the draws' digits.
        data = data._replace(center=self.data.center, scale=self.data.scale)
        return Sampler(_KINDS[self.kind][0], prior, data)


def summarise(
    name: str, values: np.ndarray, groups: np.ndarray, num_groups: int, guess: float | None
) -> Data:
    """Return the statistics of the observed values (n,) in the groups (n,), numbered from 0.

    `guess` is the prior's standard deviation within groups. None stands for the default prior,
    which takes its scale from the data, and is improper a posteriori if they have no scatter.
    """
    seen = ~np.isnan(values) & (groups >= 0)
    values, groups = values[seen], groups[seen]
    if not values.size:
        raise InputError(f"Column {name!r} has no observed value. Give at least one number.")
    one_of_each = np.zeros(num_groups)
    one_of_each[groups] = values
    if guess is None and (values == one_of_each[groups]).all():
        raise InputError(
            f"Column {name!r} has no two different values{' in any one group' * (num_groups > 1)}, "
            "so its spread cannot be estimated. Add data, or give a `prior`."
        )
    center, scale = values[0], guess
    if np.ptp(values):
        (center,), (scale,) = observed_units(values[:, None], [name])
    standard, sizes = (values - center) / scale, np.bincount(groups, minlength=num_groups)
    means = np.bincount(groups, standard, num_groups) / np.maximum(sizes, 1)
    scatter = np.sum((standard - means[groups]) ** 2)
    return Data(*_arrays(sizes, means, scatter, center, scale))


def location(data: Data, mean: float, sd: float) -> Location:
    """Put a normal prior, given in the data's units, on the scale of `data`."""
    return Location(*_arrays((mean - data.center) / data.scale, sd / data.scale))


def spread(data: Data, df: float, guess: float) -> Spread:
    """Put a guess at a standard deviation, worth df observations, on the scale of `data`."""
    return Spread(*_arrays(df, guess / data.scale), *_arrays(False, dtype=bool))


def default_location() -> Location:
    return Location(*_arrays(0, HuangWand().mean_sd))


def default_spread() -> Spread:
    return Spread(*_arrays(_HALF_T_DF, HuangWand().scale), *_arrays(True, dtype=bool))


def check_prior(prior: Any, wanted: type, model: str) -> str:
    """Refuse another model's prior, and return the name of this one."""
    if prior is not None and not isinstance(prior, wanted):
        raise InputError(
            f"prior={prior!r} is not a prior of the {model} model. Give a "
            f"jaxgibbs.priors.{wanted.__name__}, or None for the default."
        )
    return "default" if prior is None else wanted.__name__


def _arrays(*values: Any, dtype: type = np.float64) -> list[Any]:
    return [np.asarray(value, dtype) for value in values]
