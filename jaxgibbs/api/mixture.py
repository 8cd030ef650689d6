"""`mixture`: a table as a mixture of multivariate normals."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Unpack

from jaxgibbs.api.fitting import fit_problem
from jaxgibbs.api.keywords import RunKeywords, lists_keywords
from jaxgibbs.models.mixture.problem import set_up
from jaxgibbs.options import ModelOptions, RunOptions, split_options, whole_number
from jaxgibbs.results.family_fits import MixtureFit
from jaxgibbs.spec.resolving import resolve
from jaxgibbs.tables import as_table


@lists_keywords
def mixture(
    data: Any,
    components: int = 2,
    prior: Any = None,
    *,
    types: Mapping[Any, Any] | None = None,
    exclude: Sequence[Hashable] = (),
    **options: Unpack[RunKeywords],
) -> MixtureFit:
    """Draw from the posterior of a normal mixture's weights, theta and Sigma.

    Components are numbered from 0 in the order of their means in the first column. Every draw is
    relabelled as it is made, so summaries and R-hat need no further care.

    Args:
        data: One or more continuous columns, with gaps anywhere, in any kind that `sample` takes.
        components: The number of normal distributions.
        prior: A proper prior for each component, or `priors.Mixture` to set that of the weights
            too. None: weak priors, with covariance matrices that borrow from each other.
        types: {column: "continuous"}, for numbers that would be taken for categories.
        exclude: Columns not to model.
    """
    (run_options,) = split_options(options, RunOptions)
    model = ModelOptions(
        prior, types, exclude, components=whole_number("components", components, 1)
    )
    spec = resolve(as_table(data), model, mixture=True)
    parts = {"table": spec.table, "finishing": spec.finishing, "warnings": spec.warnings}
    return fit_problem(set_up(spec), run_options, **parts)
