"""Advice on the command line names flags that exist, with values that can be typed."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import lyapsr
from lyapsr.cli import main, parse_arguments
from lyapsr.cli.flags import with_flags
from lyapsr.io.user_text import ARGUMENT_NAMES

PACKAGE = Path(lyapsr.__file__).parent
# All that `lyapsr fit` and `lyapsr verify` can print comes from these.
SOURCES = ("_fit.py", "_fit_arguments.py", "model/from_fit.py", "cli", "fitting", "io", "validation")
SOURCES += ("core/data.py", "core/parsing.py", "proof/search", "proof/check/algebra.py")
# What a message may put after each keyword while the program runs. For others, a number will do.
RUNTIME_VALUES = {
    "stable_on": "[(-0.001, 1.6), (-2e-05, 3e+20)]",
    "equilibrium": "(-1.5e-07, 2)",
    "missing": repr("-n'a"),
    "encoding": repr("utf 9"),
    "time": repr("t (s)"),
}
# A flag, and the numbers, quoted texts and choices that follow it.
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
WORD = rf"""{NUMBER}|(?:'[^']*'|"[^"]*")+|(?:auto|spread|mean|min|s|d)\b"""
TYPED = re.compile(rf"(?<![\w-])--[a-z][a-z-]*[a-z](?:=(?:{WORD})|(?: (?:{WORD}))*)")


def messages(path):
    """Each sentence that a file spells out, other than docstrings, with a value in each gap."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    skipped = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            skipped |= set(map(id, node.values))
            text = ""
            for part in node.values:
                keyword = re.search(r"(\w+)=$", text)
                gap = RUNTIME_VALUES.get(keyword[1], "2") if keyword else "columns"
                text += part.value if isinstance(part, ast.Constant) else gap
            yield text
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in skipped:
            yield node.value


def all_advice():
    paths = [path for name in SOURCES for path in [PACKAGE / name, *(PACKAGE / name).rglob("*.py")]]
    paths = [path for path in paths if path.is_file() and path.name != "flags.py"]
    found = {text for path in paths for text in messages(path)}
    return sorted(text for text in found if re.search(r"[a-z] [a-z]|^\w+=", text) and "\n" not in text)


def test_each_piece_of_advice_parses():
    typed = set()
    for message in all_advice():
        reworded = with_flags(message)
        assert not re.search(rf"(?<![\w-])({'|'.join(ARGUMENT_NAMES)})=|System\(|\w\(\)", reworded), message
        assert not re.search(r"--[a-z-]+[\[(]", reworded), message
        typed |= set(TYPED.findall(reworded))
    with_values = {words for words in typed if re.search("[ =]", words)}
    assert len(with_values) > 15
    for words in typed - with_values:
        # A flag that is named alone takes no value, or one of its own kind.
        assert any(parses(f"{words} {value}") for value in ("", "1", "auto", "mean")), words
    for words in with_values:
        assert parses(words), words


def parses(words):
    try:
        parse_arguments(["fit", "a.csv", *shlex.split(words)])
    except SystemExit:
        return False
    return True


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        ("stable_on", [-0.001, 1.6, -2e-05, 3e20]),
        ("equilibrium", [-1.5e-07]),
        ("missing", ["-n'a"]),
        ("missing", ["no value"]),
        ("decimal", "."),
        ("day_first", False),
        ("order", "auto"),
    ],
)
def test_advice_that_is_typed_gives_the_value_that_was_meant(keyword, value):
    written = value[0] if keyword == "missing" else value
    arguments = parse_arguments(["fit", "a.csv", *shlex.split(with_flags(f"{keyword}={written!r}"))])
    assert getattr(arguments, keyword) == value


def test_advice_that_has_no_flag_is_left_out_and_the_users_text_stays():
    message = "The column 'start=1' is odd. region_of_attraction searches longer. Pass library=polynomial(2)."
    assert with_flags(message) == "The column 'start=1' is odd. Pass --degree 2."


def test_every_argument_of_read_and_fit_can_be_reworded():
    arguments = {*inspect.signature(lyapsr.read).parameters, *inspect.signature(lyapsr.fit).parameters}
    assert arguments - set(ARGUMENT_NAMES) == {"path", "x", "t", "progress"}


def test_the_advised_box_holds_the_start_that_escapes(tmp_path, capsys):
    t = np.arange(0, 8, 0.1)
    np.savetxt(path := tmp_path / "a.csv", np.c_[t, 0.79 / (0.79 + 0.21 * np.exp(t))], delimiter=",")
    assert main(["fit", str(path), "--degree", "2", "--order", "1"]) == 0
    start, words = re.search(r"diverges from \((\S+)\).* pass (.*)\.\n", capsys.readouterr().out).groups()
    low, high = parse_arguments(["fit", "a.csv", *shlex.split(words)]).stable_on
    assert low <= float(start) <= high
