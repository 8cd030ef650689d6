"""The analysis of a set of imputations, and whether their model held it."""

import ast
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.analysis.formula_analyses import FormulaAnalysis
from jaxgibbs.analysis.mixed_models import MixedFit
from jaxgibbs.engine.convergence import Standard
from jaxgibbs.errors import InputError, warn
from jaxgibbs.options import RunOptions
from jaxgibbs.phrases import listing
from jaxgibbs.results.posterior import Posterior
from jaxgibbs.results.running import sample_posterior
from jaxgibbs.spec.columns import ROLES_IN_WORDS
from jaxgibbs.spec.repeats import Repeats
from jaxgibbs.tables import Table, as_table
from jaxgibbs.tables.formula_text import Factor, Sides, Term, columns_of, parse
from jaxgibbs.tables.regressions import Designs

# Monte Carlo error adds to the variance between imputations, so it must be a small part of it.
_FOR_POOLING = Standard(rhat=1.05, ess=200)
_LINEAR_FUNCTIONS = ("C", "I", "center", "scale", "standardize")


def as_function(
    posterior: Posterior, analysis: Any, family: str | None = None, where: str | None = None
) -> Callable[[Any], Any]:
    """Return an analysis that was given as a function, as a formula or at imputing."""
    own = posterior.problem.analysis
    if analysis is None and own is None:
        raise InputError(
            "There is no analysis to fit. Give a formula such as 'y ~ x' here or, better, to "
            "jaxgibbs.impute(data, analysis='y ~ x')."
        )
    if own and (analysis is None or analysis == own.text):
        analysis, family = own.text, family or own.family
    if isinstance(analysis, str):
        transforms = own.memory.transforms if own and own.memory else None
        helpers = partial(_sampled, posterior), partial(_review, posterior, analysis)
        finishing = posterior.finishing
        skipped = finishing.rules.conditions if finishing.rules else ()
        return FormulaAnalysis(
            analysis, family, transforms, *helpers, where, finishing.survey, skipped
        )
    if not callable(analysis) or family is not None or where is not None:
        raise InputError(
            f"The analysis is a {type(analysis).__name__}. Give a formula such as 'y ~ x' or, "
            "without `family` and `where`, a function of one completed table, such as "
            "lambda table: smf.ols('y ~ x', table).fit()."
        )
    if posterior.finishing.survey:
        warn(
            "The sample's design is not applied to a function's results. Unless the function "
            "allows for it, give the analysis as a formula."
        )
    return analysis


def _sampled(
    imputing: Posterior, event: pd.Series, designs: Designs, clusters: np.ndarray
) -> MixedFit:
    """Return the posterior mean and covariance of a logistic mixed model of one table."""
    from jaxgibbs.models.compatible import regression

    columns = designs.together.loc[:, lambda x: ~x.columns.duplicated()]
    names = {name: f"x{at}" for at, name in enumerate(columns) if name != "Intercept"}

    def terms(design: pd.DataFrame) -> str:
        return " + ".join(["0", *(names.get(name, "1") for name in design)])

    offsets = (f"offset({names[name]})" for name in designs.offsets)
    blocks = (designs.random.loc[:, designs.blocks == x] for x in np.unique(designs.blocks))
    right = [terms(designs.fixed), *offsets, *(f"({terms(block)} | g)" for block in blocks)]
    frame = columns[list(names)].rename(columns=names).assign(y=event, g=clusters)
    types = dict.fromkeys(names.values(), "continuous")
    problem, _ = regression.set_up(
        as_table(frame), f"y ~ {' + '.join(right)}", "logistic", types=types
    )
    options = RunOptions(seed=imputing.seed, device=imputing.options.device, num_warmup=50)
    run = sample_posterior(Posterior(problem, options), _FOR_POOLING, lambda x: x).run
    beta, psi = (np.concatenate(run.draws[name]) for name in ("beta", "Psi"))
    effects = designs.random.columns
    return MixedFit(
        pd.Series(beta.mean(axis=0), designs.fixed.columns), np.atleast_2d(np.cov(beta.T)),
        pd.DataFrame(np.median(psi, axis=0), effects, effects), designs.blocks, None, len(frame),
        np.inf, True, SimpleNamespace(endog_names=event.name, is_sampled=True),
    )  # fmt: skip


def _review(posterior: Posterior, text: str, sides: Sides, table: Table, rows: np.ndarray) -> None:
    study = posterior.problem.study
    if missed := _not_held(posterior, sides):
        is_closed = study or posterior.finishing.rules or posterior.finishing.survey
        remedy = "" if is_closed else f" To hold them, impute with analysis={text!r}."
        if is_closed and not study:
            remedy = " For an interaction with a complete category, impute with it as `by`."
        warn(
            f"The imputation model did not hold {listing(missed, 4)}. Such effects may be pooled "
            f"too near zero, with intervals that miss the truth.{remedy}"
        )
    if study and (subject := study.timeline.subject) and subject not in sides.columns:
        places = study.timeline.places(table)
        if len(np.unique(places.subjects[rows])) < len(rows):
            warn(
                f"{text!r} takes the rows of one {subject!r} for independent, so its standard "
                f'errors are wrong. Analyse one time, as with where="{study.last_visit(table)}", '
                f"or add (1 | {subject})."
            )


def _not_held(posterior: Posterior, sides: Sides) -> list[str]:
    """Name the parts of a formula that imputed cells enter, and that no linear model contains."""
    problem, account = posterior.problem, posterior.finishing.account
    imputed = {x.name for x in problem.schema.columns if x.num_missing and x.type != "passed"}
    imputed |= {name for x in problem.schema.columns if x.is_block for name in x.levels}
    if imputed.isdisjoint(sides.columns):
        return []
    remarks, names = posterior.finishing.remarks, [x.name for x in problem.schema.columns]
    groups, clusters = (
        {x for x in remarks if remarks[x] == ROLES_IN_WORDS[role]} for role in ("by", "cluster")
    )
    if study := problem.study:  # whose lines, if not its visits, differ between subjects
        clusters |= {study.timeline.subject or ""}
        groups |= {x for x, kind in study.follows.items() if kind == "time" and not study.is_panel}
    formula = problem.covariates and problem.covariates.formula
    given = parse(formula.text, names, outcome=False).right if formula else []
    own = problem.analysis and problem.analysis.sides
    own = own if own and columns_of(own.left) == columns_of(sides.left) else None
    held = {_key(term) for term in (*given, *(own.terms if own else ()))}
    logged = {x for x, words in (account.scales if account else {}).items() if "log scale" in words}
    logged |= {x for x, remark in remarks.items() if "log scale" in remark}

    def is_held(term: Term) -> bool:
        rest = [factor for factor in term if not set(factor.columns) <= groups]
        is_linear = len(rest) < 2 and all(_is_linear(factor, logged) for factor in rest)
        is_linear |= _is_baseline_slope(problem.study, term)
        is_observed = imputed.isdisjoint(columns_of([term, *sides.left]))
        return is_linear or is_observed or _key(term) in held

    missed = [":".join(x.text for x in term) for term in sides.right if not is_held(term)]
    missed += ["the survival outcome"] * (sides.is_survival and not (own and own.is_survival))
    same = own and own.cluster == sides.cluster
    slopes = {_key(term) for block in own.random for term in block} if own and same else set()
    for term in (term for block in sides.random for term in block):
        is_intercept = set(columns_of([term])) <= ({study.timeline.time.name} if study else set())
        if not (_key(term) in slopes or (is_intercept and sides.cluster in clusters | groups)):
            name = ":".join(factor.text for factor in term)
            missed.append(f"({name} | {sides.cluster})")
    return missed


def _is_baseline_slope(study: Repeats | None, term: Term) -> bool:
    """Say whether a term is the time, or that times a column with one value for each subject."""
    kinds = sorted(study.follows.get(x, "") for x in columns_of([term])) if study else []
    return kinds in (["time"], ["subject", "time"])


def _key(term: Term) -> frozenset[str]:
    return frozenset(ast.dump(factor.tree) for factor in term)


def _is_linear(factor: Factor, logged: set[str]) -> bool:
    def degree(tree: ast.expr) -> float:
        match tree:
            case ast.Constant():
                return 0
            case ast.Name():
                return 1
            case ast.Call(ast.Name(name), [inner, *_]) if name in _LINEAR_FUNCTIONS:
                return degree(inner)
            case ast.Call(function, [ast.Name(name)]) if name in logged:
                return 1 if ast.unparse(function).removeprefix("np.").startswith("log") else np.inf
            case ast.UnaryOp(ast.USub(), inner):
                return degree(inner)
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                return max(degree(left), degree(right))
            case ast.BinOp(left, ast.Mult(), right):
                return degree(left) + degree(right)
            case ast.BinOp(left, ast.Div(), ast.Constant()):
                return degree(left)
            case ast.Compare(ast.Name(), [ast.Eq() | ast.NotEq()], [ast.Constant()]):
                return 1  # a level's indicator
        return np.inf

    return degree(factor.tree) <= 1
