"""Record the public names with their arguments: python -m tests.public_surface

The tests hold every later release to this record, so run it only to add to it.
"""

import inspect
import os
import re
import subprocess
import sys
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import jaxgibbs as jg
from jaxgibbs.api.streaming.settings import StreamOptions
from jaxgibbs.cli.app import _COMMANDS
from jaxgibbs.options import ModelOptions, RunOptions

RECORD = Path(__file__).with_suffix(".txt")

# Calls return these. Their members are public; their homes and constructors are not.
RESULTS = {
    "api.coupling": ["CouplingBound"],
    "api.custom": ["CustomFit"],
    "api.derived": ["Derived"],
    "api.fit": ["Fit"],
    "api.hierarchical": ["HierarchicalFit", "HierarchicalPlots"],
    "api.imputation_plots": ["ImputationPlots"],
    "api.imputations": ["Imputations"],
    "api.modes": ["Mode"],
    "api.plots": ["Plots"],
    "api.problems.mixture": ["MixtureFit"],
    "api.problems.regression": ["RegressionFit"],
    "api.sensitivity": ["TippingPoint"],
    "api.streaming.results": ["StreamedImputations"],
}


def arguments(thing):
    """List the arguments that may go by position, then "*", then those that go by name."""
    if not (inspect.isfunction(thing) or inspect.isclass(thing)):
        return []
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return []
    given = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    positional = [p.name for p in given if p.kind is p.POSITIONAL_OR_KEYWORD]
    named = [p.name for p in given if p.kind is p.KEYWORD_ONLY and p.name[0] != "_"]
    return [*positional, *["*"] * bool(named), *named]


def members(kind):
    own = {name: arguments(member) for name, member in vars(kind).items()}
    every = dict.fromkeys(getattr(kind, "__dataclass_fields__", ()), ()) | own
    return {name: list(given) for name, given in every.items() if name[0] != "_"}


def surface():
    """Return the arguments of each public name."""
    results = {
        name: getattr(import_module(f"jaxgibbs.{home}"), name)
        for home, names in RESULTS.items()
        for name in names
    }
    records = RunOptions, ModelOptions, StreamOptions
    found = {f"option.{field.name}": [] for record in records for field in fields(record)}

    def add(prefix, module, names):
        for name in names:
            if inspect.ismodule(thing := getattr(module, name)):
                add(f"{prefix}{name}.", thing, thing.__all__)
            elif name not in results:
                found[prefix + name] = arguments(thing)

    add("", jg, [*jg.__all__, "conjugate", "numpyro"])
    for name, kind in results.items():
        found |= {f"{name}.{member}": given for member, given in members(kind).items()}
    return found


def recorded():
    return {name: given for name, *given in map(str.split, RECORD.read_text().splitlines())}


def flags(help_text):
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", help_text)))


def main():
    found, wide = surface(), os.environ | {"COLUMNS": "200"}
    for name in _COMMANDS:
        command = [sys.executable, "-m", "jaxgibbs", name, "--help"]
        found[f"command.{name}"] = flags(subprocess.check_output(command, env=wide, text=True))
    RECORD.write_text("".join(" ".join([name, *found[name]]) + "\n" for name in sorted(found)))


if __name__ == "__main__":
    main()
