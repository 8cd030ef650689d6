"""Gather what the HTML report says of some imputations."""

import os
import platform
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgibbs.api.display import MOST_ROWS
from jaxgibbs.api.overview import column_table, describe_delta, warnings_of
from jaxgibbs.api.summary import convergence_sentence, convergence_warning
from jaxgibbs.errors import InputError
from jaxgibbs.options import checks_kinds
from jaxgibbs.report import page
from jaxgibbs.tables import locate_columns
from jaxgibbs.tables.files import atomic_path, check_writable
from jaxgibbs.version import __version__

if TYPE_CHECKING:
    import pandas as pd

    from jaxgibbs.api.fit import Fit
    from jaxgibbs.api.imputations import Imputations

_PARAMETERS_SHOWN = 10
_PANELS = 12

_PRIOR_NAMES = {
    "HuangWand": "Huang-Wand",
    "NormalInverseWishart": "normal-inverse-Wishart",
    "SemiConjugate": "semi-conjugate",
    "Ridge": "ridge",
    "Uniform": "uniform",
}
_PRIORS = {
    "HuangWand": "The prior is Huang and Wand's (2013), on the standardised columns: each "
    "correlation is uniform and each standard deviation half-t, and the means have wide normal "
    "priors. It is weak, but shrinks associations when there are few observed rows per column.",
    "Jeffreys": "Jeffreys' prior is flat in the means, and |Sigma|^(-(p + 1) / 2) in Sigma.",
    "shared-scale": "The components' covariances are inverse-Wishart about a scale that they share "
    "and that is learned from the data, which keeps a small component from collapsing.",
    "Uniform": "The prior is flat in the means and the covariance.",
    "Ridge": "The ridge prior shrinks correlations towards zero, and is flat in the means.",
    "SemiConjugate": "The prior, as given, is normal for the means and, independently, "
    "inverse-Wishart for the covariance.",
    "NormalInverseWishart": "The prior, as given, is inverse-Wishart for the covariance and, "
    "given it, normal for the means.",
}


@checks_kinds
def write_report(imputations: "Imputations", path: str | os.PathLike, notes: Iterable[str]) -> None:
    check_writable(path)
    fit, table, columns = imputations.fit, imputations._table, column_table(imputations)
    notes = [notes] if isinstance(notes, str) else list(notes)
    missing = np.isnan(imputations._rows.matrix)
    slow = [] if fit.converged else [convergence_warning(fit._problem, fit._run, fit._options)]
    model = fit._problem.description
    content = page.Content(
        rows=table.num_rows,
        complete_rows=int((~missing.any(axis=1)).sum()),
        m=len(imputations),
        notes=notes or list(getattr(table.data, "attrs", {}).get("notes", ())),
        columns=columns.to_dict("records"),
        warnings=[*slow, *warnings_of(imputations), *_unplotted(columns)],
        model=[
            f"A {_model_phrase(fit)}.",
            *filter(None, [_PRIORS.get(model.prior)]),
        ],
        settings=_settings(imputations),
        converged=fit.converged,
        verdict=convergence_sentence(fit._run, fit._options),
        parameters=_slowest_parameters(fit),
        methods=_methods(imputations, missing),
        patterns=page.embedded(imputations.plot.patterns),
        trace=_if_any(lambda: fit.plot.trace(max_panels=6)),
        distributions=_distributions(imputations, columns),
        correlations=_if_any(imputations.plot.correlations),
    )
    with atomic_path(path) as draft:
        draft.write_text(page.render(content), encoding="utf-8", errors="backslashreplace")


def _if_any(plot: Callable[[], Any]) -> page.Image | None:
    """Leave out a plot that has nothing to show, such as the correlations of one column."""
    try:
        return page.embedded(plot)
    except InputError:
        return None


def _distributions(imputations: "Imputations", columns: "pd.DataFrame") -> list[page.Image]:
    """Give every incomplete column a panel, a readable number to a figure."""
    modelled = columns["column"].isin([column.name for column in imputations._schema.modelled])
    filled = columns[modelled & (columns["filled"] > 0)]
    names = filled.nlargest(MOST_ROWS, "filled").sort_index()["column"].tolist()
    where = locate_columns(imputations._schema, imputations._table)
    names = [imputations._table.names[where[name]] for name in names]  # new rows may lack labels
    groups = (names[start : start + _PANELS] for start in range(0, len(names), _PANELS))
    images = (_if_any(partial(imputations.plot.distributions, group)) for group in groups)
    return [image for image in images if image]


def _unplotted(columns: "pd.DataFrame") -> list[str]:
    note = (
        f"Distributions are plotted for the {MOST_ROWS} columns with the most filled cells. "
        "imputations.plot.distributions(columns) plots any others."
    )
    return [note] if (columns["filled"] > 0).sum() > MOST_ROWS else []


def _slowest_parameters(fit: "Fit") -> list[dict[str, Any]]:
    summary = fit.summary()
    varying = summary[summary["sd"] > 1e-12 * summary["mean"].abs()]
    slowest = varying.sort_values("rhat", ascending=False).head(_PARAMETERS_SHOWN)
    return slowest.reset_index(names="name").to_dict("records")


def _settings(imputations: "Imputations") -> dict[str, str]:
    fit = imputations.fit
    return {
        "Chains": f"{fit.num_chains:,}",
        "Warm-up sweeps a chain": f"{fit.num_warmup:,}",
        "Kept draws a chain": f"{fit.num_samples:,}, thinning {fit.thinning:,}",
        "Sweeps to forget a draw": f"{fit.spacing:,}",
        "Precision": fit._options.dtype,
        "Seed": _seeds(imputations),
        "Versions": _versions(),
    }


def _methods(imputations: "Imputations", missing: np.ndarray) -> str:
    fit, finishing = imputations.fit, imputations._finishing
    verdict = fit._run.convergence
    assert verdict is not None
    rows, incomplete = len(missing), int(missing.any(axis=1).sum())
    sentences = [
        f"Of {rows:,} rows, {incomplete:,} ({incomplete / rows:.1%}) lacked a value in at least "
        f"one of the {missing.shape[1]:,} modelled variables; {missing.mean():.1%} of those "
        "variables' values were missing.",
        f"We drew {len(imputations):,} imputation{'s' * (len(imputations) > 1)} from the posterior "
        f"predictive distribution of a {_model_phrase(fit)}, assuming that values were "
        "missing at random.",
    ]
    if imputations._table is not fit._table:
        sentences.append(
            f"The model was fitted to a table of {imputations._schema.num_rows:,} rows."
        )
    remarks: dict[str, list[str]] = {}
    for name, remark in finishing.remarks.items():
        remarks.setdefault(remark, []).append(name)
    sentences += [
        f"{'Each of' if names[1:] else 'The variable'} {', '.join(names)} was {remark}."
        for remark, names in remarks.items()
    ]
    sentences += [
        f"As a sensitivity analysis, imputed values of {name} were {describe_delta(*pair)}."
        for name, pair in finishing.delta.items()
    ]
    if finishing.derived:
        sentences.append(
            f"Missing values of {', '.join(finishing.derived)} were recomputed from the imputed "
            "variables."
        )
    if finishing.keep_missing is not None:
        sentences.append("Structurally missing values were left empty.")
    figures = f"largest R-hat {verdict.rhat:.3f}, smallest effective sample size {verdict.ess:,.0f}"
    sentences += [
        f"The Gibbs sampler ran {fit.num_chains:,} chain{'s' * (fit.num_chains > 1)}, each for "
        f"{fit.num_warmup:,} sweeps of warm-up and {fit.num_samples * fit.thinning:,} further "
        f"sweeps, and {'converged' if fit.converged else 'did not converge'} "
        f"({figures if np.isfinite(verdict.rhat) else 'too few draws for diagnostics'}).",
        f"We used {_versions()}, with seed {_seeds(imputations)}.",
    ]
    return " ".join(sentences)


def _model_phrase(fit: "Fit") -> str:
    """Describe the model with the prior named as in print, not as its class is."""
    model = fit._problem.description
    return str(model._replace(prior=_PRIOR_NAMES.get(model.prior, model.prior)))


def _seeds(imputations: "Imputations") -> str:
    chains, noise = imputations.fit.seed, imputations.seed
    return str(noise) if chains == noise else f"{chains} for the chains and {noise} for imputing"


def _versions() -> str:
    return (
        f"jaxgibbs {__version__} (JAX {version('jax')}, NumPy {np.__version__}, "
        f"Python {platform.python_version()})"
    )
