"""Programs rely on these names, so each is deliberate, is in the manual, and stays."""

import inspect
import re
import runpy
from operator import attrgetter
from pathlib import Path
from typing import get_args

import pytest

import jaxgibbs as jg
from tests.public_surface import breaks, broken, parsed, recorded, surface

DOCS = Path(__file__).parents[1] / "docs"


def shown_as_code(text):
    """Return the names in a page's code blocks, less their comments, and between its backticks."""
    parts = re.split(r"^ *```.*$", text, flags=re.MULTILINE)
    spans = [span for prose in parts[::2] for span in re.findall(r"`([^`]+)`", prose)]
    code = "\n".join([*spans, *(re.sub(r"#.*", "", block) for block in parts[1::2])])
    return set(re.findall(r"(?<![\w-])--?[a-z][\w-]*|\w+", code))


def commands_and_flags():
    for name, given in surface().items():
        if name.startswith("command"):
            yield name.rpartition(".")[2] if name != "command" else "jaxgibbs"
            yield from (each.partition(":")[0] for each in parsed(given)[1] if each[0] == "-")


def test_the_manual_shows_every_public_name_command_and_flag_as_code():
    assert {*jg._HOMES, *jg._MODULES} - set(jg.__all__) == {"conjugate", "numpyro"}
    shown = set().union(*(shown_as_code(page.read_text()) for page in DOCS.glob("**/*.md")))
    assert sorted({*jg.__all__, *commands_and_flags()} - shown) == []


def test_the_reference_lists_every_public_name():
    """It then shows their arguments and members too."""
    assert all(getattr(jg, name).__doc__ for name in jg.__all__)
    text = "".join(page.read_text() for page in DOCS.glob("reference/*.rst"))
    listed = set(re.findall(r"^\.\. auto\w+:: (?:jaxgibbs\.)?(\w+)", text, re.MULTILINE))
    assert sorted({*jg._HOMES, *jg._MODULES} - listed) == []


@pytest.mark.parametrize("line", [name for name in recorded() if name.startswith("options.")])
def test_every_option_is_typed_and_shows_in_help(line):
    name = line.removeprefix("options.").removesuffix(".file")
    function = attrgetter(name)(jg)
    parameters = inspect.signature(function).parameters
    unpacked = get_args(parameters["options"].annotation)[0].__annotations__
    taken = set(parsed(surface().get(f"options.{name}.file", surface()[line]))[1])
    assert taken - set(parameters) == set(unpacked)
    assert [x for x in taken if not re.search(rf"^ +{x}\b.*: ", function.__doc__, re.M)] == []


def test_the_table_of_combinations_is_current():
    script = runpy.run_path(str(DOCS / "write_combinations.py"))
    assert script["PAGE"].read_text() == script["text"](), "python docs/write_combinations.py"


def test_prose_and_comments_do_not_count_as_code():
    page = "The mean, or `fit.draws`.\n```sh\njaxgibbs --no-cache  # a seed\n```\nA prior."
    assert shown_as_code(page) == {"fit", "draws", "jaxgibbs", "--no-cache"}


def test_every_recorded_call_option_and_command_still_works():
    assert broken() == {}


def test_everything_public_is_recorded():
    known = recorded()
    new = [name for name, given in surface().items() if known.get(name) != given]
    assert new == [], "record them: python -m tests.public_surface"


@pytest.mark.parametrize(
    ("line", "is_safe"),
    [
        ("() data m=20 * seed=None", True),
        ("() data=None m=20 more=1 seed=None * other=2", True),
        ("() m=20 data * seed=None", False),
        ("() data more=1 m=20 * seed=None", False),
        ("() data * m=20 seed=None", False),
        ("() table m=20 * seed=None", False),
        ("() data m=20", False),
        ("() data m=5 * seed=None", False),
        ("() data m * seed=None", False),
        ("() data m=20 * seed=None more", False),
        ("data m=20 * seed=None", False),
    ],
)
def test_only_additions_with_defaults_are_safe(line, is_safe):
    released = "() data m=20 * seed=None"
    assert (not breaks(released.split(), line.split())) == is_safe
