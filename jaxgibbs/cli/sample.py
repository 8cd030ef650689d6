"""`jaxgibbs sample`: the posterior of a file's means and covariances."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxgibbs.cli.file_options import InputFile, read_and_warn, with_read_options
from jaxgibbs.cli.flags import Results, Text
from jaxgibbs.cli.model_options import ModelFlags, with_model_options
from jaxgibbs.cli.printing import fit_lines, say
from jaxgibbs.cli.run_options import with_run_options
from jaxgibbs.phrases import printable

if TYPE_CHECKING:
    from jaxgibbs.io import ReadOptions

_ROWS_SHOWN = 60


@with_read_options
@with_run_options
@with_model_options
def command(
    file: InputFile,
    read_options: "ReadOptions",
    run_options: dict[str, Any],
    model_flags: ModelFlags,
    output: Results = None,
    save: Annotated[
        Text, typer.Option(metavar="PATH", help="Save the fit, for jaxgibbs.load.")
    ] = None,
) -> None:
    """Summarise the posterior of a file's means and covariances."""
    from jaxgibbs.api.sampling import sample_table
    from jaxgibbs.cli.outputs import check_extra_output, check_summary_output
    from jaxgibbs.engine.convergence import PRECISE
    from jaxgibbs.io import write_table
    from jaxgibbs.results.family_fits import as_fit
    from jaxgibbs.results.fit_display import MOST_ROWS, scale_notes

    check_summary_output(output, file)
    if save is not None:
        check_extra_output(save, "--save", file, output)
    source = read_and_warn(file, read_options)
    options = model_flags.keywords(source.frame, read_options.text) | run_options
    fit = as_fit(posterior := sample_table(source.frame, options, PRECISE))
    say(*fit_lines(file, source.notes, posterior), *scale_notes(posterior))
    if save is not None:
        fit.save(save)
        say(f"Saved the fit to {save}.")
    summary = fit.summary()
    if output is not None:
        write_table(summary.reset_index(names="parameter"), output)
        return
    formats = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format, "rhat": "{:.3f}".format}
    means = int(summary.index.str.startswith("theta[").sum())
    shown = summary.head(max(_ROWS_SHOWN, min(means, MOST_ROWS))).rename(index=printable)
    typer.echo(shown.to_string(formatters=formats, float_format="{:.5g}".format))
    if len(summary) > len(shown):
        say(f"... and {len(summary) - len(shown):,} more; --output writes them all.")
