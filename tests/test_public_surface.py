"""Programs rely on these names, so each is deliberate, is in the manual, and stays."""

import re
from itertools import takewhile
from pathlib import Path

import pytest

import jaxgibbs as jg
from jaxgibbs.cli.app import _COMMANDS
from tests.public_surface import flags, recorded, surface

MANUAL = "\n".join(page.read_text() for page in Path(__file__).parents[1].glob("docs/*.md"))


def undocumented(names):
    return sorted({name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", MANUAL)})


def test_every_public_name_and_argument_is_documented():
    assert {*jg._HOMES, *jg._MODULES} - set(jg.__all__) == {"conjugate", "numpyro"}
    assert all(getattr(jg, name).__doc__ for name in jg.__all__)
    words = [word for name, given in surface().items() for word in (name.split(".")[-1], *given)]
    assert undocumented({*jg.__all__, *words} - {"*"}) == []


def test_every_recorded_call_still_fits():
    present = surface()
    calls = {name: given for name, given in recorded().items() if not name.startswith("command.")}
    assert calls.keys() - present.keys() == set()
    for name, given in calls.items():
        positional = list(takewhile("*".__ne__, given))
        assert present[name][: len(positional)] == positional, name
        assert set(given) - {"*"} <= set(present[name]), name
    assert present.keys() - calls.keys() == set(), "record them: python -m tests.public_surface"


@pytest.mark.parametrize("name", _COMMANDS)
def test_every_flag_is_documented_and_none_has_gone(name, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    status, text, _ = cli(name, "--help")
    assert status == 0
    assert undocumented(flags(text)) == []
    assert set(recorded()[f"command.{name}"]) - set(flags(text)) == set()
