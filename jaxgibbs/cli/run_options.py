"""The flags for the chains, for large tables and for long runs: keywords of `jaxgibbs.sample`."""

from typing import Any

from jaxgibbs.cli.flags import Count, Flag, Switch, Text, flag_group

_SEED = Flag(
    "seed", Count, "--seed", "N", "Fixes the result. By default it is fresh, and is shown."
)
_FLAGS = [
    Flag("num_chains", Count, "--num-chains", "N", "Chains; 4, or 10 for the flexible model."),
    Flag("num_warmup", Count, "--num-warmup", "N", "Sweeps to discard; chosen by default."),
    Flag("num_samples", Count, "--num-samples", "N", "Draws to keep a chain; chosen by default."),
    Flag("thinning", Count, "--thinning", "N", "Sweeps between kept draws."),
    Flag("max_sweeps", Count, "--max-sweeps", "N", "The cap on chosen lengths; 10,000 or 1,000."),
    Flag("dtype", Text, "--dtype", "NAME", "float64, the default, or float32."),
    Flag("device", Text, "--device", "NAME", "cpu, gpu or gpu:1."),
    Flag("progress", Switch, "--progress/--no-progress", None, "By default, on long runs."),
    Flag("cache", Switch, "--cache/--no-cache", None, "Keep compiled programs; on by default."),
]
_STREAM_FLAGS = [
    Flag("memory", Text, "--memory", "SIZE", "The budget, such as 2GB; half of what is free."),
    Flag("stream", Switch, "--stream/--no-stream", None, "By default, if the budget needs it."),
    Flag("workers", Count, "--workers", "N", "Stream on a local Dask cluster of N processes."),
    Flag("scheduler", Text, "--scheduler", "ADDRESS", "Stream on this Dask cluster."),
    Flag("cells_only", Switch, "--cells-only", None, "Stream, and write only the imputed cells."),
]
_LONG_RUN_FLAGS = [
    Flag("resume", Switch, "--resume", None, "Go on from where the same command stopped."),
    Flag("checkpoint", Text, "--checkpoint", "FOLDER", "OUT.checkpoint by default."),
    Flag("checkpoint_every", float | None, "--checkpoint-every", "SECONDS", "30 by default."),
    Flag("shard", Text, "--shard", "WHAT", "Share chains or rows over devices; chosen by default."),
]
FLAG_OF_OPTION = {
    flag.field: flag.name.partition("/")[0]
    for flag in (_SEED, *_FLAGS, *_STREAM_FLAGS, *_LONG_RUN_FLAGS)
}


def _run_options(given: dict[str, Any]) -> dict[str, Any]:
    if given.pop("cache", True):
        from jaxgibbs.engine.program_cache import enable_compile_cache

        enable_compile_cache()
    return given


with_run_options = flag_group(
    "run_options", {None: [_SEED], "Running the chains": _FLAGS}, _run_options
)
with_stream_options = flag_group(
    "stream_options", {"Tables larger than memory": _STREAM_FLAGS}, dict
)
with_long_run_options = flag_group("long_run_options", {"Long runs": _LONG_RUN_FLAGS}, dict)
