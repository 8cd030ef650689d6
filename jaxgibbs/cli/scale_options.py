"""The flags for large tables and long runs."""

from jaxgibbs.cli.flags import Count, Flag, Switch, Text, flag_group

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
    flag.field: flag.name.partition("/")[0] for flag in (*_STREAM_FLAGS, *_LONG_RUN_FLAGS)
}

with_stream_options = flag_group("stream_options", "Tables larger than memory", _STREAM_FLAGS, dict)
with_long_run_options = flag_group("long_run_options", "Long runs", _LONG_RUN_FLAGS, dict)
