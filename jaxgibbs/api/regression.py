"""`regression`: a linear regression that keeps the rows with gaps."""

from typing import Any

from jaxgibbs.api.fitting import fit_problem
from jaxgibbs.models.regression.problem import set_up
from jaxgibbs.options import RunOptions, split_options
from jaxgibbs.priors import NormalInverseGamma, NormalInverseWishart
from jaxgibbs.results.family_fits import RegressionFit
from jaxgibbs.tables import as_table


def regression(
    data: Any,
    formula: str,
    prior: NormalInverseGamma | None = None,
    *,
    covariate_prior: NormalInverseWishart | None = None,
    **options: Any,
) -> RegressionFit:
    """Draw from the posterior of a linear regression's beta, intercept first, and sigma.

    Numeric covariates are modelled as jointly normal, so they and the outcome may have gaps. Gaps
    are filled consistently with the formula, its interactions and powers included.

    Args:
        data: A table, of any kind that `sample` takes. It is not modified.
        formula: Such as "y ~ x1 * x2 + I(x1**2) + group". Categories must be complete.
        prior: Of beta and sigma. None: flat in beta and log sigma.
        covariate_prior: Of the modelled covariates, in the formula's order. None: a weak one.
        **options: The run options of `sample`, such as num_chains and seed.
    """
    (run_options,) = split_options(options, RunOptions)
    table = as_table(data)
    problem, warnings = set_up(table, formula, prior, covariate_prior)
    return fit_problem(problem, run_options, table=table, warnings=warnings)
