"""Refuse to run JAX in a process that was forked after JAX had started, where it would hang.

A fork copies JAX's thread pools without their threads. What needs NumPy alone still works there.
"""

import os
import sys
import traceback
from typing import Any

# Lowering comes first, and can already wait for a thread that the fork left behind.
_COMPILE_EVENTS = (
    "/jax/core/compile/jaxpr_to_mlir_module_duration",
    "/jax/core/compile/backend_compile_duration",
)

_jax_had_started = _inherited_jax = False


def watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_if_forked() -> None:
    if _inherited_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start the "
            "workers with 'spawn': multiprocessing.get_context('spawn').Pool(), "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or joblib's "
            "default backend. Or make the pool before the first run."
        )


def _before_fork() -> None:
    global _jax_had_started
    # JAX's public ways to ask would start it.
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
    _jax_had_started = started is not None and started()


def _in_child() -> None:
    global _inherited_jax
    if _jax_had_started and not _inherited_jax:
        _inherited_jax = True
        sys.modules["jax"].monitoring.register_scalar_listener(_refuse_our_compilations)


def _refuse_our_compilations(event: str, *_: Any, **__: Any) -> None:
    """Cover the functions that call JAX without the engine, and leave the user's own code alone."""
    if event in _COMPILE_EVENTS:
        modules = {frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None)}
        if any(name.startswith("jaxgibbs.") for name in modules - {__name__}):
            refuse_if_forked()
