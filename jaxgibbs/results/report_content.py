"""Gather what the HTML report says of some imputations."""

import os
import platform
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.io import atomic_path, check_writable
from jaxgibbs.options import checks_kinds
from jaxgibbs.phrases import counted
from jaxgibbs.report import page
from jaxgibbs.results.completions import Completions
from jaxgibbs.results.draw_plots import Plots
from jaxgibbs.results.fit_display import MOST_ROWS
from jaxgibbs.results.imputation_display import column_table, describe_delta, warnings_of
from jaxgibbs.results.imputation_plots import ImputationPlots
from jaxgibbs.results.imputation_summary import summarise
from jaxgibbs.results.posterior import Posterior
from jaxgibbs.results.summary import convergence_sentence, convergence_warning, summary_table
from jaxgibbs.tables import locate_columns
from jaxgibbs.version import __version__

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
def write_report(completions: Completions, path: str | os.PathLike, notes: Iterable[str]) -> None:
    check_writable(path)
    posterior, table, columns = completions.posterior, completions.table, column_table(completions)
    notes = [notes] if isinstance(notes, str) else list(notes)
    missing = np.isnan(completions.rows.matrix)
    slow = [] if posterior.converged else [convergence_warning(posterior)]
    model, account = posterior.problem.description, completions.finishing.account
    summary = summarise(completions)
    content = page.Content(
        rows=table.num_rows,
        complete_rows=int((~missing.any(axis=1)).sum()),
        m=len(completions.draws),
        notes=notes or list(getattr(table.data, "attrs", {}).get("notes", ())),
        columns=columns.to_dict("records"),
        warnings=[*slow, *warnings_of(completions), *_unplotted(columns)],
        model=[
            f"A {_model_phrase(posterior)}."
            + (f" It was chosen because {account.reason}." if account else ""),
            *filter(None, [model.method, _PRIORS.get(model.prior or "")]),
        ],
        settings=_settings(completions),
        overall=summary.attrs["verdict"],
        compared=summary[summary["imputed"] != ""].reset_index().to_dict("records"),
        converged=posterior.converged,
        verdict=convergence_sentence(posterior),
        parameters=_slowest_parameters(posterior),
        methods=_methods(completions, missing),
        patterns=page.embedded(ImputationPlots(completions).patterns),
        trace=_if_any(lambda: Plots(posterior).trace(max_panels=6)),
        distributions=_distributions(completions, columns),
        correlations=_if_any(ImputationPlots(completions).correlations),
        paths=_if_any(ImputationPlots(completions).paths),
        dropout=_if_any(ImputationPlots(completions).dropout),
    )
    with atomic_path(path) as draft:
        draft.write_text(page.render(content), encoding="utf-8", errors="backslashreplace")


def _if_any(plot: Callable[[], Any]) -> page.Image | None:
    """Leave out a plot that has nothing to show, such as the correlations of one column."""
    try:
        return page.embedded(plot)
    except InputError:
        return None


def _distributions(completions: Completions, columns: pd.DataFrame) -> list[page.Image]:
    """Give every incomplete column a panel, a readable number to a figure."""
    modelled = columns["column"].isin([column.name for column in completions.schema.modelled])
    filled = columns[modelled & (columns["filled"] > 0)]
    names = filled.nlargest(MOST_ROWS, "filled").sort_index()["column"].tolist()
    where = locate_columns(completions.schema, completions.table)
    names = [completions.table.names[where[name]] for name in names]  # new rows may lack labels
    groups = (names[start : start + _PANELS] for start in range(0, len(names), _PANELS))
    images = (
        _if_any(partial(ImputationPlots(completions).distributions, group)) for group in groups
    )
    return [image for image in images if image]


def _unplotted(columns: pd.DataFrame) -> list[str]:
    note = (
        f"Distributions are plotted for the {MOST_ROWS} columns with the most filled cells. "
        "imputations.plot.distributions(columns) plots any others."
    )
    return [note] if (columns["filled"] > 0).sum() > MOST_ROWS else []


def _slowest_parameters(posterior: Posterior) -> list[dict[str, Any]]:
    summary = summary_table(posterior)
    varying = summary[summary["sd"] > 1e-12 * summary["mean"].abs()]
    slowest = varying.sort_values("rhat", ascending=False).head(_PARAMETERS_SHOWN)
    return slowest.reset_index(names="name").to_dict("records")


def _settings(completions: Completions) -> dict[str, str]:
    posterior, options = completions.posterior, completions.posterior.options
    return {
        "Chains": f"{options.num_chains:,}",
        "Warm-up sweeps a chain": f"{posterior.num_warmup:,}",
        "Kept draws a chain": f"{posterior.run.num_draws:,}, thinning {options.thinning:,}",
        "Sweeps to forget a draw": f"{posterior.verdict.spacing:,}",
        "Precision": options.dtype,
        "Seed": _seeds(completions),
        "Versions": _versions(),
    }


def _methods(completions: Completions, missing: np.ndarray) -> str:
    posterior, finishing = completions.posterior, completions.finishing
    verdict, options, m = posterior.verdict, posterior.options, len(completions.draws)
    rows, incomplete = len(missing), int(missing.any(axis=1).sum())
    sentences = [
        f"Of {rows:,} rows, {incomplete:,} ({incomplete / rows:.1%}) lacked a value in at least "
        f"one of the {missing.shape[1]:,} modelled variables; {missing.mean():.1%} of those "
        "variables' values were missing.",
        f"We drew {counted(m, 'imputation')} from the posterior "
        f"predictive distribution of a {_model_phrase(posterior)}, assuming that values were "
        "missing at random.",
    ]
    sentences += filter(None, [posterior.problem.description.method])
    if finishing.account:
        sentences.append(
            "Imputed numbers kept the sign, the whole values and any floor or ceiling of their "
            "variable."
        )
    if completions.table is not posterior.table:
        sentences.append(
            f"The model was fitted to a table of {completions.schema.num_rows:,} rows."
        )
    remarks: dict[str, list[str]] = {}
    for name, remark in finishing.remarks.items():
        remarks.setdefault(remark, []).append(name)
    for name in finishing.account.why if finishing.account else ():
        remarks.setdefault(f"modelled {finishing.account.scales[name]}", []).append(name)  # type: ignore[union-attr]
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
        f"The Gibbs sampler ran {counted(options.num_chains, 'chain')}, "
        f"each for {posterior.num_warmup:,} sweeps of warm-up and "
        f"{posterior.run.num_draws * options.thinning:,} further sweeps, and "
        f"{'converged' if posterior.converged else 'did not converge'} "
        f"({figures if np.isfinite(verdict.rhat) else 'too few draws for diagnostics'}).",
        f"We used {_versions()}, with seed {_seeds(completions)}.",
    ]
    return " ".join(sentences)


def _model_phrase(posterior: Posterior) -> str:
    """Describe the model with the prior named as in print, not as its class is."""
    model = posterior.problem.description
    return str(model._replace(prior=_PRIOR_NAMES.get(model.prior or "", model.prior)))


def _seeds(completions: Completions) -> str:
    chains, noise = completions.posterior.seed, completions.seed
    return str(noise) if chains == noise else f"{chains} for the chains and {noise} for imputing"


def _versions() -> str:
    return (
        f"jaxgibbs {__version__} (JAX {version('jax')}, NumPy {np.__version__}, "
        f"Python {platform.python_version()})"
    )
