"""`jaxgibbs analyze`: from a file with gaps to a pooled regression."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxgibbs.cli.file_options import InputFile, read_and_warn, with_read_options
from jaxgibbs.cli.flags import Imputations, Level, Report, Results, Text, Texts
from jaxgibbs.cli.model_options import ModelFlags, with_model_options
from jaxgibbs.cli.printing import fit_lines, say, verdict_lines
from jaxgibbs.cli.run_options import with_run_options
from jaxgibbs.errors import InputError, warn
from jaxgibbs.phrases import listing, printable

if TYPE_CHECKING:
    import pandas as pd

    from jaxgibbs.analysis.estimates import Estimates
    from jaxgibbs.analysis.formula_analyses import FormulaAnalysis
    from jaxgibbs.io import ReadOptions
    from jaxgibbs.tables import Table

_SHOWN = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "fmi"]


@with_read_options
@with_run_options
@with_model_options
def command(
    file: InputFile,
    formula: Annotated[
        str,
        typer.Argument(
            metavar="FORMULA",
            help='The regression, as in "y ~ x1 + x2". Its terms run as Python: use only a '
            "formula that you trust.",
            show_default=False,
        ),
    ],
    read_options: "ReadOptions",
    run_options: dict[str, Any],
    model_flags: ModelFlags,
    m: Imputations = 20,
    prob: Level = 0.95,
    output: Results = None,
    report: Report = None,
    where: Annotated[
        Text, typer.Option(metavar="CONDITION", help="Analyse the rows that meet it: 'visit == 7'.")
    ] = None,
    auxiliary: Annotated[
        Texts, typer.Option(metavar="COLUMN", help="With --arm, also impute from this column.")
    ] = None,
) -> None:
    """Impute a file, fit a regression to each table and pool, beside the complete-case fit."""
    from jaxgibbs.analysis import pooling
    from jaxgibbs.cli.outputs import check_extra_output, check_summary_output
    from jaxgibbs.io import write_table
    from jaxgibbs.options import FAMILIES, check_choice, share, whole_number
    from jaxgibbs.results.analyses import as_function
    from jaxgibbs.results.gathering import Gatherer
    from jaxgibbs.results.imputations import completions_of
    from jaxgibbs.tables import as_table
    from jaxgibbs.tables.conditions import Condition
    from jaxgibbs.tables.formula_text import read_formula

    whole_number("m", m, 2)
    family = model_flags.given.get("family")
    check_choice("family", family or "linear", FAMILIES)
    share("prob", prob)
    check_summary_output(output, file)
    if report is not None:
        check_extra_output(report, "--report", file, output)
    source = read_and_warn(file, read_options)
    frame = source.frame
    used = set(read_formula(formula, as_table(frame), "formula").columns)
    if where is not None:
        Condition.read(where, as_table(frame), "where")
    options = model_flags.keywords(frame, read_options.text) | run_options
    if "arm" in options:
        options = _for_a_trial(as_table(frame), options, [*used, *(auxiliary or ())], where)
    elif auxiliary:
        warn("--auxiliary has no effect without --arm, as every column is then used.")
    posterior, imputations = _impute_for(formula, frame, m, options)
    if "arm" in options and where is None and used.isdisjoint((options["id"], options["time"])):
        where = posterior.problem.study.last_visit(posterior.table)
        say(f"Analysing the last visit, where {where}. --where picks another.")
    analysis: Any = as_function(posterior, formula, family, where)
    say(*fit_lines(file, source.notes, posterior), *verdict_lines(imputations))
    modelled = {c.name for c in posterior.problem.schema.columns if c.type != "passed"}
    if outside := sorted(used - modelled - set(options.get("derived", ()))):
        warn(
            f"The formula uses {', '.join(outside)}, which the imputation model leaves out, so "
            "associations with imputed columns are biased towards zero. See `types`."
        )

    gatherer = Gatherer(completions_of(imputations), analysis)
    gathered = gatherer.gather()
    pooled = pooling.rubin(gathered, None, prob)
    complete, rows = _complete_cases(analysis, posterior.table, gatherer.first)
    table = pooled.join(complete).rename_axis(columns=None)
    if output is not None:
        write_table(table.reset_index(), output)
    if output != "-":
        lines = _lines(table, analysis.family, gatherer.first, gathered, rows, prob)
        typer.echo("\n".join(map(printable, lines)))
    elif pooled.columns.name:
        say(f"The estimates are {pooled.columns.name}.")
    if (needed := pooling.imputations_needed(pooled, m)) > m:
        say(f"For standard errors that vary by 5% or less between seeds, use -m {needed}.")
    if report is not None:
        imputations.report(report, notes=[*source.notes, *source.warnings])
        say(f"Wrote the report to {report}.")


def _for_a_trial(
    table: "Table", options: dict[str, Any], used: list[str], where: str | None
) -> dict[str, Any]:
    """A trial's plan fixes the imputation model, and its analysis needs the absent visits."""
    from jaxgibbs.tables.conditions import Condition
    from jaxgibbs.tables.covariates import covariate_positions

    roles = [options[x] for x in ("id", "time", "arm", "by", "cluster") if x in options]
    picking = Condition.read(where, table, "where").columns if where else []
    kept = {*table.all_positions([*used, *roles, *picking], "auxiliary")}
    kept |= {*covariate_positions(table, options.get("covariates"))}
    kept |= {at for at, name in enumerate(table.names) if name == options.get("strategy")}
    if options.get("derived"):  # whose expressions may use any column
        return options | {"expand": True}
    excluded = list(options.get("exclude", ()))
    if spare := [x for at, x in enumerate(table.labels) if not (at in kept or x in excluded)]:
        say(f"Imputing without {listing(spare)}, which the formula lacks. --auxiliary adds any.")
    return options | {"exclude": excluded + spare, "expand": "keep_missing" not in options}


def _impute_for(formula: str, frame: "pd.DataFrame", m: int, options: dict[str, Any]) -> tuple:
    """Impute from a model that holds the formula, unless the other flags or a checkpoint forbid."""
    from jaxgibbs.api.sampling import impute_table
    from jaxgibbs.spec.combinations import NotHeld
    from jaxgibbs.storage.checkpoints import OtherOrigin

    if "analysis" in options:
        return impute_table(frame, m, options)
    plain = {name: x for name, x in options.items() if name != "family"}
    if "time" in options:  # whose models have their own regressions
        return impute_table(frame, m, plain)
    try:
        return impute_table(frame, m, options | {"analysis": formula})
    except NotHeld as error:
        say(f"Imputing without regard to the formula. {error}")
    except OtherOrigin:
        say("Imputing without regard to the formula, in case the checkpoint was made so.")
    return impute_table(frame, m, plain)


def _complete_cases(
    analysis: "FormulaAnalysis", frame: "Table", imputed: Any
) -> tuple["pd.DataFrame", int]:
    import numpy as np
    import pandas as pd
    from scipy.special import stdtr

    from jaxgibbs.analysis.estimates import read_result

    names = ["complete_estimate", "complete_std_error", "complete_p_value"]
    try:
        result = analysis(frame, incomplete=True)
    except InputError as error:
        warn(f"There is no complete-case fit. {error}")
        return pd.DataFrame(columns=names, dtype=float), 0
    levels = result.model.coding.levels
    if moved := [k for k, v in imputed.model.coding.levels.items() if v[0] != levels[k][0]]:
        warn(f"There is no complete-case fit, as those rows lack the reference of {moved[0]!r}.")
        return pd.DataFrame(columns=names, dtype=float), 0
    fit, figures = read_result(result), {}
    errors = np.sqrt(np.diag(fit.spread))
    figures["estimate"], figures["std_error"] = fit.values, pd.Series(errors, fit.values.index)
    df = fit.df if getattr(result, "use_t", True) else np.inf
    figures["p_value"] = pd.Series(2 * stdtr(df, -np.abs(fit.values / errors)), fit.values.index)
    if fit.components is not None:
        figures["estimate"] = pd.concat([fit.values, fit.components])
    return pd.concat(figures.values(), axis=1, keys=names), int(fit.rows or 0)


def _lines(
    table: "pd.DataFrame", family: str, result: Any, gathered: "Estimates", rows: int, prob: float
) -> list[str]:
    from jaxgibbs.analysis import pool_r_squared
    from jaxgibbs.analysis.estimates import read_result

    first = read_result(result)
    about = (
        f": {first.coding.meaning}" if first.coding.meaning else f" of {result.model.endog_names}"
    )
    mixed = " with random effects" * (first.components is not None)
    shown = table[[*_SHOWN, "complete_estimate", "complete_std_error"]].rename_axis(None)
    shown = shown.rename(index=printable, columns=lambda name: name.replace("complete", "cc"))
    formats = {"p_value": "{:.2g}".format, "fmi": "{:.2f}".format}
    lines = [
        f"{family.title()} regression{mixed}{about}",
        f"Pooled over {len(gathered.values)} imputations of {int(first.rows or 0):,} rows, with "
        f"{100 * prob:g}% intervals; cc: the {rows:,} complete cases.",
        "",
        *shown.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="").splitlines(),
    ]
    if gathered.r_squared is not None and len(table) > 1:
        r_squared = pool_r_squared(gathered.r_squared, first.rows, prob=prob)
        lines += ["", "R^2 {estimate:.3f} ({conf_low:.3f} to {conf_high:.3f})".format(**r_squared)]
    return lines
