"""`jaxgibbs bench`: time the sampler beside the NumPy reference."""

from typing import Annotated

import typer


def command(
    workloads: Annotated[
        list[str] | None,
        typer.Argument(help="From small, tall, survey, wide and wider; all by default."),
    ] = None,
    seconds: Annotated[float, typer.Option(help="How long each timing lasts, about.")] = 2.0,
    dtype: Annotated[str, typer.Option(help="float64 or float32.")] = "float64",
    device: Annotated[str | None, typer.Option(metavar="NAME", help="cpu, gpu or gpu:1.")] = None,
) -> None:
    """Print sweeps a second beside the NumPy reference's, with compile time apart."""
    from jaxgibbs.studies import timing
    from jaxgibbs.studies import workloads as catalogue

    chosen = catalogue.named(workloads or catalogue.STANDARD)
    typer.echo(f"{timing.describe_machine(device)}; {dtype}; sweeps of one chain a second")
    row = "{:<8} {:>14} {:>7} {:>11} {:>9} {:>9} {:>10}".format
    typer.echo(row("workload", "rows x columns", "chains", "jaxgibbs", "NumPy", "ratio", "compile"))
    for workload in chosen:
        matrix = workload.matrix()
        ours = timing.time_sampler(matrix, workload.num_chains, seconds, dtype=dtype, device=device)
        theirs = timing.time_reference(matrix, seconds)
        typer.echo(
            row(
                workload.name,
                f"{workload.rows:,} x {workload.columns}",
                workload.num_chains,
                f"{1 / ours.sweep_seconds:,.1f}",
                f"{1 / theirs:,.2f}",
                f"{theirs / ours.sweep_seconds:,.0f}x",
                f"{ours.compile_seconds:.1f} s",
            )
        )
