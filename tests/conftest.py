import os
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


def pytest_configure(config):
    """Let workers and child processes share compiled programs, and keep out of the user's cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxgibbs-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    os.environ["JAXGIBBS_CACHE_DIR"] = os.environ["JAX_COMPILATION_CACHE_DIR"]
