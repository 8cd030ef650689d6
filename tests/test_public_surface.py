"""Programs rely on these names, so each is deliberate and is in the manual."""

import dataclasses
import re
from pathlib import Path

import pytest

import jaxgibbs as jg
from jaxgibbs.cli.app import _COMMANDS
from jaxgibbs.options import ModelOptions, RunOptions

MANUAL = "\n".join(page.read_text() for page in Path(__file__).parents[1].glob("docs/*.md"))


def undocumented(names):
    return [name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", MANUAL)]


def test_every_public_name_exists_and_is_documented():
    assert {*jg._HOMES, *jg._MODULES} - set(jg.__all__) == {"conjugate", "numpyro"}
    names = list(jg.__all__)
    for module in (*(getattr(jg, name) for name in jg._MODULES), jg.models.normal):
        names += [name for name in module.__all__ if getattr(module, name) is not None]
    for result in (jg.Fit, jg.Imputations):
        names += [name for name in vars(result) if not name.startswith("_")]
    names += [
        field.name for record in (RunOptions, ModelOptions) for field in dataclasses.fields(record)
    ]
    assert all(getattr(jg, name).__doc__ for name in jg.__all__)
    assert undocumented(names) == []


@pytest.mark.parametrize("name", _COMMANDS)
def test_every_flag_is_documented(name, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    status, text, _ = cli(name, "--help")
    assert status == 0
    assert undocumented(set(re.findall(r"--[a-z][a-z-]+", text))) == []
