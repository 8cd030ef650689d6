import json

import typer
from typer.testing import CliRunner

from jaxgibbs.cli import inspect
from jaxgibbs.errors import InputError

TABLE = "Title\nid;x;y\n007;1,5;2\n008;-9999;NA\n009;2,5;NA\n010;3,5;4\n011;4;9\n"


def run(*arguments, table=TABLE):
    app = typer.Typer()
    app.command()(inspect.command)
    return CliRunner().invoke(app, ["-", *arguments], input=table)


def test_text_shows_guesses_columns_patterns_and_warnings():
    output = run().stdout
    for fact in ("5 rows, 3 columns", "semicolon", "40.0% missing", "(complete)", "--na=-9999"):
        assert fact in output


def test_json_obeys_the_reading_flags():
    report = json.loads(run("--json", "--na", "-9999", "--skip", "1", "--header").stdout)
    assert [(c["name"], c["modelled"], c["missing"]) for c in report["columns"]] == [
        ("id", False, 0),
        ("x", True, 1),
        ("y", True, 2),
    ]
    assert report["patterns"] == [
        {"rows": 3, "missing": []},
        {"rows": 1, "missing": ["y"]},
        {"rows": 1, "missing": ["x", "y"]},
    ]
    assert "-9999" not in " ".join(report["warnings"])


def test_a_table_with_nothing_to_model_is_refused():
    error = run(table="note\nfirst\nsecond\nthird\n").exception
    assert isinstance(error, InputError)
    assert "no column that can be modelled" in str(error)
