"""Every example, and every code block of the README and the docs, runs."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.machine import host_name_is_loopback, rscript_with_mice

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))  # for the benchmarks
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", [str(script)])
    monkeypatch.syspath_prepend(script.parent)
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as stop:
        if stop.code:
            raise
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page):
    namespace, lacking = {"__name__": "__main__"}, []
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "r" and not rscript_with_mice():
            lacking.append("R with mice")
        elif language == "r":
            subprocess.run([rscript_with_mice(), "-e", code], check=True, timeout=300)
        elif "jax.distributed" in code and not host_name_is_loopback():
            lacking.append("a host name on loopback, where Gloo listens")
        elif language == "sh" and "pip install" not in code:  # .ci/release runs those
            subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True, timeout=300)
        else:
            assert language == "sh" or code.count(" -> ") > 1, "only a diagram may be plain text"
    if lacking:
        pytest.skip(f"the other blocks ran, but one needs {lacking[0]}")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []
