"""Record the public names with their arguments: python -m tests.public_surface

The tests hold every later release to this record, so it only grows. A line has a name and then:
"()" if it is called; the arguments that may go by position; "*"; and those that go by name, each
with "=" and its default unless it is required. A flag ends in ":one" or ":many" if it takes values.
"""

import ast
import inspect
import sys
from dataclasses import fields
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import typer

import jaxgibbs as jg
from jaxgibbs import cli

RECORD = Path(__file__).with_suffix(".txt")

# The private homes of the options, and of what calls return. Only the members of these are public.
OPTIONS = {"options": ["RunOptions", "ModelOptions"], "streaming.settings": ["StreamOptions"]}
RESULTS = {
    "analysis.result_tables": ["ResultTable"],
    "results.coupling_bound": ["CouplingBound"],
    "results.derived": ["Derived"],
    "results.description": ["Description"],
    "results.draw_plots": ["Plots"],
    "results.family_fits": [
        "CustomFit", "HierarchicalFit", "HierarchicalPlots", "MixtureFit", "RegressionFit",
    ],
    "results.fit": ["Fit"],
    "results.imputation_plots": ["ImputationPlots"],
    "results.imputations": ["Imputations"],
    "results.mode": ["Mode"],
    "results.sensitivity": ["TippingPoint"],
    "results.streamed": ["StreamedImputations"],
}  # fmt: skip


def classes(homes):
    return {
        name: getattr(import_module(f"jaxgibbs.{home}"), name)
        for home, names in homes.items()
        for name in names
    }


def word(name, default):
    return name if default is inspect.Parameter.empty else f"{name}={default!r}".replace(" ", "")


def arguments(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return []
    given = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    positional, named = (
        [word(p.name, p.default) for p in given if p.kind is kind and p.name[0] != "_"]
        for kind in (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    )
    return ["()", *positional, *["*"] * bool(named), *named]


def members(kind):
    """Return a class's methods, properties, fields and assigned attributes, inherited ones too."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("jaxgibbs"):
            for node in ast.walk(ast.parse(inspect.getsource(base))):
                match node:
                    case ast.Attribute(ast.Name("self"), name, ast.Store()):
                        found[name] = []
            found |= {name: [] for name in getattr(base, "__dataclass_fields__", ())}
            found |= {name: arguments(member) for name, member in vars(base).items()}
    return {name: given for name, given in found.items() if name[0] != "_"}


def takes(call, option):
    """A call names the first option that it does not know, and does so before it samples."""
    try:
        call(**{option: None}, unheard_of=None)
    except TypeError as error:
        return "'unheard_of'" in str(error) and repr(option) not in str(error)
    raise AssertionError(f"{call} ignores options that it does not know")


def options():
    """Return each option's default, and the options that each function really takes."""
    every = [field for record in classes(OPTIONS).values() for field in fields(record)]
    table = np.random.default_rng(0).normal(size=(30, 2))
    calls = {
        "sample": partial(jg.sample, table),
        "sample.file": partial(jg.sample, "table.csv"),
        "impute": partial(jg.impute, table),
        "impute.file": partial(jg.impute, "table.csv"),
        "evaluate": partial(jg.evaluate, table),
        "mixture": partial(jg.mixture, table),
        "regression": partial(jg.regression, table, "y ~ x"),
        "hierarchical": partial(jg.hierarchical, table, 0, 1),
        "univariate.sample": partial(jg.univariate.sample, table[:, 0]),
        "univariate.two_groups": partial(jg.univariate.two_groups, *table.T),
        "custom.sample": partial(jg.custom.sample, None),
    }
    defaults = {f"option.{field.name}": [word("default", field.default)] for field in every}
    return defaults | {
        f"options.{name}": ["*", *(f"{x.name}=" for x in every if takes(call, x.name))]
        for name, call in calls.items()
    }


def commands():
    """Return the arguments and flags of each command, as its parser has them."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as run:
        cli.main([])
    top = typer.main.get_command(run.call_args.args[0])

    def words(parameter):
        default = inspect.Parameter.empty if parameter.required else parameter.default
        if parameter.param_type_name == "argument":
            return [word(parameter.name, default)]
        values = "" if parameter.is_flag else ":many" if parameter.multiple else ":one"
        return [word(flag + values, default) for flag in parameter.opts + parameter.secondary_opts]

    def line(command):
        given = [each for parameter in command.params for each in words(parameter)]
        flags = sorted(each for each in given if each[0] == "-")
        return [*(each for each in given if each not in flags), "*", "--help=False", *flags]

    return {"command": line(top)} | {f"command.{n}": line(c) for n, c in top.commands.items()}


@cache
def surface():
    """Return the words of each public name's line."""
    results, found = classes(RESULTS), options() | commands()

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


def parsed(words):
    """Return a line's positional names, and every name's default: None if it is required."""
    parts = [each.partition("=") for each in words if each != "()"]
    names = [name for name, _, _ in parts]
    defaults = {name: default if sign else None for name, sign, default in parts if name != "*"}
    return names[: [*names, "*"].index("*")], defaults


def breaks(old, new):
    """Say how a program that was written for the `old` line could fail, or differ, with `new`."""
    if new is None:
        return ["it has gone"]
    (old_order, before), (new_order, after) = parsed(old), parsed(new)
    # A flag that took one value still does once it can be repeated.
    after |= {x.replace(":many", ":one"): own for x, own in after.items() if x.endswith(":many")}
    found = [f"{name} has gone" for name in before if name not in after]
    if ("()" in old) != ("()" in new):
        found.append("only one of the two is called")
    if new_order[: len(old_order)] != old_order:
        found.append(f"the order was {old_order}")
    for name, default in after.items():
        if default is None and name not in before:
            found.append(f"{name} is new and required")
        elif before.get(name) not in (None, default):
            found.append(f"the default of {name} was {before[name]}")
    return found


def broken():
    present = surface()
    found = {name: breaks(old, present.get(name)) for name, old in recorded().items()}
    return {name: reasons for name, reasons in found.items() if reasons}


def main():
    if reasons := broken():
        sys.exit(f"Nothing was recorded, as released programs would break: {reasons}")
    found = surface()
    RECORD.write_text("".join(" ".join([name, *found[name]]) + "\n" for name in sorted(found)))


if __name__ == "__main__":
    main()
