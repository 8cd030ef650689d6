"""Gibbs sampling and multiple imputation for tables with missing values, in JAX."""

from importlib import import_module as _import_module
from typing import Any as _Any

from jaxgibbs.errors import ConvergenceWarning, DataWarning, InputError, NumericalError

__version__ = "0.1.0"

# Public names are imported on first use, so that `import jaxgibbs` loads neither JAX nor pandas.
_HOMES = {
    "sample": "api.sampling",
    "impute": "api.sampling",
    "Fit": "api.fit",
    "Interrupted": "api.fit",
    "Imputations": "api.imputations",
    "load": "api.saving",
    "read_table": "tables.files",
    "enable_compile_cache": "engine.program_cache",
    "pool": "analysis.pooling",
    "em": "api.modes",
    "optimize": "api.modes",
    "log_likelihood": "api.modes",
    "coupling_bound": "api.coupling",
    "evaluate": "studies.evaluation",
    "GibbsImputer": "interop.sklearn",
    "regression": "api.regression",
    "hierarchical": "api.hierarchical",
    "mixture": "api.mixture",
}
_MODULES = {
    "priors": "priors",
    "kernels": "kernels",
    "models": "models",
    "diagnostics": "diagnostics",
    "reference": "reference",
    "analysis": "analysis",
    "studies": "studies",
    "conjugate": "analysis.conjugate",
    "montecarlo": "analysis.montecarlo",
    "numpyro": "interop.numpyro",
    "univariate": "api.univariate",
    "custom": "api.custom",
}

__all__ = ["ConvergenceWarning", "DataWarning", "InputError", "NumericalError"]


def __getattr__(name: str) -> _Any:
    if name in _MODULES:
        return _import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_HOMES, *_MODULES, "__version__"})
