"""Each benchmark still runs, at its smallest. No time is judged here."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.machine import rscript_with_mice

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(path.stem for path in ROOT.glob("benchmarks/[a-z]*.py"))
ARGUMENTS = {
    "column_studies": ["bounds"],
    "mixed_columns": ["accuracy", None, "--tables", "jspmiss", "--methods", "default"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_quick_run_prints_figures(name, request):
    if name == "mixed_columns" and not rscript_with_mice():
        pytest.skip("R with mice is not on PATH or in RSCRIPT")
    given = [x or request.getfixturevalue("shared_data") for x in ARGUMENTS.get(name, [])]
    command = [sys.executable, f"benchmarks/{name}.py", *given, "--quick"]
    printed = subprocess.check_output(command, cwd=ROOT, text=True, timeout=380)
    assert re.search(r"\d\.\d|\| \d", printed)
    assert not re.search(r"\bnan\b", printed)
