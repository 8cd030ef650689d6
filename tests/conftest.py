import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        reason = "the data sets in ../shared/data are not present"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def cli(capfd):
    """Run the command line in this process; give its exit status, output and messages."""
    from jaxgibbs.cli import main

    def run(*arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            with pytest.raises(SystemExit) as stop:
                main([str(argument) for argument in arguments])
        return stop.value.code, *capfd.readouterr()

    return run


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def strategy(request):
    """Each device's strategy, with its forms of the kernels, to be run on the CPU."""
    from jaxgibbs.kernels.forms import tracing_static
    from jaxgibbs.strategy import ACCELERATOR, CPU

    chosen = {"cpu": CPU, "gpu": ACCELERATOR}[request.param]
    with tracing_static(chosen.is_static):
        yield chosen


def compile_quickly():
    """Halve the time of compiling, which is most of a test's, by the flags that this XLA has."""
    from jaxgibbs.strategy import CPU

    options = *CPU.hasty_options, ("xla_cpu_parallel_codegen_split_count", 1)
    flags = [f"--{name}={value}".lower() for name, value in options]
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    asked = os.environ | {"XLA_FLAGS": " ".join(flags)}
    complaint = subprocess.run(trial, env=asked, capture_output=True, text=True).stderr
    known = [flag for flag in flags if flag not in complaint]
    os.environ["XLA_FLAGS"] = " ".join([*known, os.environ.get("XLA_FLAGS", "")])


def pytest_configure(config):
    """Let workers and child processes share compiled programs, and keep out of the user's cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxgibbs-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    os.environ["JAXGIBBS_CACHE_DIR"] = os.environ["JAX_COMPILATION_CACHE_DIR"]
    if hasattr(config, "workerinput"):
        return
    if config.getoption("numprocesses", None):
        # ArviZ's first import of a day writes a file, and fails if two workers do so at once.
        subprocess.run([sys.executable, "-c", "import arviz"], capture_output=True)
    # The slow tests compile as users do.
    if config.option.markexpr == "not slow":
        compile_quickly()
