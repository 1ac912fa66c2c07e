"""One small record, spelled as people and instruments spell it, must always give the same numbers."""

import re
from functools import partial

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from small_record import (
    CLEAN,
    HEADER,
    ROWS,
    T,
    X,
    assert_same,
    comma,
    inserted,
    read_as_file,
    text,
    with_cell,
    with_times,
)

from lyapsr import InputError


@pytest.fixture
def read(tmp_path):
    return partial(read_as_file, tmp_path)


PLAIN = ["time", "Angle", "Température"]
SPELLINGS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "padded with zeros": CLEAN + "\0" * 9,
    "code fence": f"```csv\n{CLEAN}```\n",
    "tabs": text(sep="\t"),
    "bars": text(sep=" | "),
    "spaces": text(sep=" "),
    "aligned": text(sep="", header=[f"{name:>14}" for name in HEADER], number=lambda cell: f"{cell:>14}"),
    "spaces after commas": text(sep=", "),
    "semicolons": text(sep=";"),
    "semicolons and decimal commas": text(sep=";", number=comma),
    "tabs and decimal commas": text(sep="\t", number=comma),
    "spaces and decimal commas": text(sep=" ", number=comma),
    "quoted decimal commas": text(number=lambda cell: f'"{comma(cell)}"'),
    "thousands commas": text(number=lambda cell: f'"{float(cell):,}"'),
    "thousands points": text(sep=";", number=comma).replace("1500,5", "1.500,5"),
    "thousands spaces": text(sep=";", number=comma).replace("1500,5", "1\u202f500,5"),
    "exponents": text(number=lambda cell: f"{float(cell):.9E}"),
    "fortran exponents": text(sep=" ", number=lambda cell: f"{float(cell):.9E}".replace("E", "D")),
    "typographic minus": CLEAN.replace("-", "−"),
    "units in cells": text([[f"{t} s", f"{a}°", f"{b} K"] for t, a, b in ROWS]),
    "separator declared": "sep=;\n" + text(sep=";"),
    "separator after each row": CLEAN.replace("\n", ",\n"),
    "rows of separators": CLEAN + ",,\n,,\n",
    "blank rows": inserted("\n  \n,,\n"),
    "title": "Ring-down, 3 March\n\n" + CLEAN,
    "padded title": "Ring-down,,\n,,\n" + CLEAN,
    "comments": "# rig 2\n% cold day\n" + inserted("# paused, 3 s\n"),
    "comment after a row": CLEAN.replace("\n0.5,", "  # knock\n0.5,"),
    "header in a comment": "# rig 2\n# " + text(sep=" ", header=PLAIN),
    "long metadata": "".join(f"gain {i},{i}.5,{i}\n" for i in range(40)) + CLEAN,
    "numbers as metadata": "2024-03-01\n12,3,1\n" + CLEAN,
    "metadata below the header": inserted("delta t,0.25,0.25\n", at=1),
    "units row": inserted("s,deg,°C\n", at=1, into=text(header=PLAIN)),
    "units row in brackets": inserted("[s] [1] [K]\n", at=1, into=text(header=PLAIN, sep=" ")),
    "units row with gaps": inserted("s,,\n", at=1, into=text(header=PLAIN)),
    "rule below the header": inserted("---- ---- ----\n", at=1, into=text(sep=" ")),
    "group names": "Clock,Rig,Rig\n" + CLEAN,
    "header on two lines": text(header=["time", '"Angle\n(°)"', "Température"]),
    "header again": inserted(CLEAN.partition("\n")[0] + "\n"),
    "footer": CLEAN + "Total,1,2\nEnd of record\n",
    "broken off": CLEAN + "3.0,12",
    "capitals": text(header=[name.upper() for name in HEADER]),
    "time last": text([[*row[1:], row[0]] for row in ROWS], [*HEADER[1:], "t"]),
    "index": text([[str(i), *row] for i, row in enumerate(ROWS)], ["", *HEADER]),
    "named index": text([[str(i + 1), *row] for i, row in enumerate(ROWS)], ["#", *HEADER]),
    "row names of R": text([[f'"{i + 1}"', *row] for i, row in enumerate(ROWS)], ['"time"', *PLAIN[1:]], " "),
    "text and constant columns": text([["rig A", *row, "5"] for row in ROWS], ["rig", *HEADER, "gain"]),
    "a time for each state": text([[t, a, t, b] for t, a, b in ROWS], ["t", "Angle", "t", "Température"]),
    "a row twice": text(ROWS[:4] + ROWS[3:]),
    "every row twice": text([row for row in ROWS for _ in range(2)]),
    "newest first": text(ROWS[::-1]),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_give_the_same_numbers_and_names(read, content):
    data = read(content)
    assert_same(data)
    assert [name.lower() for name in data.names] == ["angle", "température"]
    assert_same(read(content, columns=["température", "ANGLE"]), x=X[:, ::-1])


@pytest.mark.parametrize(
    "content",
    [
        text(header=None),
        text(header=None, sep=" "),
        text(header=None, sep=";", number=comma),
        "Ring-down of rig 2\n" + text(header=None, sep="\t"),
        "12\n" + text(header=None, sep=" "),
        text([[str(i), *row] for i, row in enumerate(ROWS)], None),
        text(header=["0", "1", "2"]),
        text([[str(i), *row] for i, row in enumerate(ROWS)], ["", "0", "1", "2"]),
        text(header=["time", "1", "2"]),
    ],
)
def test_without_names(read, content):
    data = read(content)
    assert_same(data)
    assert data.names == ("x1", "x2")


@pytest.mark.parametrize(
    ("header", "sep", "labels", "seconds"),
    [
        ("x-axis,1,2\nms,Volt,Volt", ",", ("1 (Volt)", "2 (Volt)"), 1e-3),
        ("Zeit;a;b\nin min;in K;Skt", ";", ("a (in K)", "b (Skt)"), 60),
        ("t,a,b\nmin,furlong,\nSmp,Avg,Avg", ",", ("a (furlong)", "b"), 60),
        ("Station,Lab,North\nseconds,a,b", ",", ("a", "b"), 1),
        ("Elapsed time [h] Left arm [m] Right arm [m]", " ", ("Left arm [m]", "Right arm [m]"), 3600),
        ("time,a,b", "\t", ("a", "b"), 1),
        ("Operator: A. N.", " ", ("x1", "x2"), 1),
    ],
)
def test_headers_of_instruments(read, header, sep, labels, seconds):
    data = read(f"{header}\n{text(header=None, sep=sep)}")
    assert_same(data, t=T * seconds)
    assert data.labels == labels


def test_whole_seconds_beside_a_rising_state(read):
    assert_same(read("".join(f"{i} {-b}\n" for i, b in enumerate(X[:, 1]))), 4 * T, -X[:, 1:])


def test_a_first_sample_that_looks_like_column_numbers_is_kept(read):
    assert read(text([["0", "1", "2"], *ROWS[1:]], None)).x[0][0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Температура воды"), ("cp932", "温度"), ("cp1250", "Výška hladiny č")]
)
def test_legacy_code_pages(read, encoding, name):
    content = text(header=["t", "a", name]).encode(encoding)
    assert_same(read(content))
    assert "encoding=" in read(content).notes[0]
    assert read(content, columns=name).labels == read(content, encoding=encoding).labels[1:] == (name,)


AMBIGUOUS = {
    "day or month": (
        with_times([f"{i + 1:02}/03/2024" for i in range(12)]),
        {"day_first": True},
        (T * 4 * 86400, X),
    ),
    "hours or minutes": (with_times([f"10:{i:02}" for i in range(12)]), {"time_unit": "min"}, (T * 240, X)),
    "serial days": (with_times(map(str, 45352 + T), "date"), {"time_unit": "d"}, (T * 86400, X)),
    "coarse numbers": (with_times([str(int(t)) for t in T]), {"repeats": "spread"}, (T, X)),
    "thousands or decimals": (
        "t;x\n" + "".join(f"{i};1,{500 - i}\n" for i in range(12)),
        {"decimal": "."},
        (T * 4, 1500 - 4 * T[:, None]),
    ),
    "thousands points alone": (
        "t;x\n" + "".join(f"{i};{1500 - 100 * i:,}\n".replace(",", ".") for i in range(12)),
        {"decimal": ","},
        (T * 4, 1500 - 400 * T[:, None]),
    ),
    "no time": (text([row[1:] for row in ROWS], ["a", "b"]), {"step": 0.25}, (T, X)),
    "only an index": (with_times(map(str, range(12)), "index"), {"step": 0.25}, (T, X)),
    "a rising state is no time": (
        text([[str(30 - b), str(a)] for a, b in X], None),
        {"step": 0.25},
        (T, np.column_stack([30 - X[:, 1], X[:, 0]])),
    ),
    "two times": (
        text([[t, a, str(float(t) + 0.1), b] for t, a, b in ROWS], ["t", "a", "t", "b"]),
        {"time": 0},
        (T, X),
    ),
    "unknown marker": (
        text(with_cell(3, 1, "OVER")),
        {"missing": "OVER"},
        (T, np.where(X[3, 0] == X, np.nan, X)),
    ),
}


@pytest.mark.parametrize(("content", "remedy", "expected"), AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_ambiguity_names_the_option_that_settles_it_and_lists_the_columns(read, content, remedy, expected):
    with pytest.raises(InputError, match=f"{next(iter(remedy))}=.*The columns are 0: "):
        read(content)
    assert_same(read(content, **remedy), *expected)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "-", "inf", "9.9E+37", "-9999"])
@pytest.mark.parametrize("row", [0, 5, 11])
def test_missing_values_are_nan_and_noted(read, cell, row):
    data = read(text(with_cell(row, 1, cell)), missing=-9999)
    assert_same(data, x=np.where(X[row, 0] == X, np.nan, X))
    assert data.notes == (f"There is no finite value in column 'Angle (°)' on line {row + 2}.",)


@pytest.mark.parametrize(
    ("column", "options"),
    [
        (1, {"sep": "\t"}),
        (2, {"sep": ";", "number": comma}),
        (1, {"sep": " "}),
        (1, {"sep": " ", "number": lambda cell: f"{cell:>12}"}),
        (2, {"sep": " ", "number": lambda cell: f"{cell:<12}"}),
    ],
)
def test_columns_that_end_early(read, column, options):
    rows = [[cell * (i < 5 or k != column) for k, cell in enumerate(row)] for i, row in enumerate(ROWS)]
    expected = X.copy()
    expected[5:, column - 1] = np.nan
    content = re.sub(r"[; ]+\n", "\n", text(rows, **options))
    assert_same(read(content), x=expected)
    assert "from line 7 on" in read(content).notes[0]
    assert_same(read(content, columns=column), T[:5], X[:5, [column - 1]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,x\n", "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\1", "binary data"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
        (text(ROWS[:3]), "3 samples"),
        (text(number=comma), "has 3 names, but line 2 has 6 cells"),
        (text(with_cell(4, 1, "1,234.5")), "line 6 .* more than the table's 3 cells"),
        (text(with_cell(4, 1, "about 5")), "'about 5' in column 'Angle .*line 6"),
        (text(with_cell(0, 0, "about 0.0")), "'about 0.0' in column 'Time .*line 2"),
        (text(with_cell(4, 1, "(5.1)")), "line 6, is no number"),
        (text(with_cell(4, 1, '"5')), "line 6 opens a quotation"),
        (text(with_cell(4, 1, "5 mV")), "mixes units"),
        (text(with_cell(4, 1, "5,25"), sep=";"), "'5,25' .* does not go with"),
        (text(sep=";", number=comma).replace("1500,5", "1.500"), "'1.500' .* ambiguous"),
        (text(with_cell(4, 0, "0.1")), "runs backwards on line 6"),
        (text(with_cell(4, 1, ""), sep=" ").replace("  ", " "), "line 6 has 2 cells"),
        (with_times([f"12{s // 60:02}{s % 60:02}" for s in range(55, 67)]), "without separators"),
        (with_times([f"202401{day + 1:02}" for day in range(12)]), "without separators"),
        (with_times(["10:00:00"] * 12), "clock hardly moves"),
        (with_times([f"2024-02-{i + 20}" for i in range(12)]), "not all valid"),
        (text([[t, "1", "2"] for t, *_ in ROWS]), "constant"),
        (text([[t] + [a] * 40 for t, a, _ in ROWS], None), "40 states"),
    ],
)
def test_what_cannot_be_read_says_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_one_column_with_decimal_commas(read):
    for header in (["x"], None):
        assert_same(read(text([row[2:] for row in ROWS], header, number=comma), step=0.25), x=X[:, 1:])


def test_notes_say_what_was_dropped(read):
    rows = [[str(i), *row, "ok"] for i, row in enumerate(with_cell(2, 0, ""))]
    notes = read("Rig 2\n" + text(rows, ["n", *HEADER, "state"]) + "The end\n").notes
    for said in (
        "line 1 above",
        "line 15 below",
        "'n', which counts",
        "'state', which holds text",
        "line 5, ",
    ):
        assert any(said in note for note in notes), said


def test_awkward_headers_become_symbols_and_stay_as_labels(read):
    labels = ["2nd arm [m/s]", "x", "x", "lambda", "__import__('os')", "sin"]
    data = read(text([[t] + [a] * 6 for t, a, _ in ROWS], ["t", *labels]))
    assert data.labels == tuple(labels)
    assert len({name for name in data.names if name.isidentifier()}) == 6
    with pytest.raises(InputError, match="2 columns are called 'x'. Choose by position.*2: 'x', 3: 'x'"):
        read(text([[t] + [a] * 6 for t, a, _ in ROWS], ["t", *labels]), columns="x")


def test_a_temperature_called_T_is_no_time(read):
    data = read(text([[str(30 - b), str(t)] for t, b in zip(T, X[:, 1], strict=True)], ["T", "t"]))
    assert_same(data, x=30 - X[:, 1:])


PIECES = [*'0123456789,;\t .-:/"#e\n', "\n\n", "time", "NaN", "é", "2024-03-01", "12:00", "1e999", "sep="]


@settings(max_examples=250, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([value for value in SPELLINGS.values() if isinstance(value, str)]),
    st.lists(st.tuples(st.integers(0, 330), st.integers(0, 30), st.sampled_from(PIECES)), max_size=6),
)
def test_damage_gives_data_or_an_error_that_names_the_file(read, content, edits):
    for at, length, piece in edits:
        content = content[:at] + piece + content[at + length :]
    try:
        read(content)
    except InputError as error:
        assert "record.csv" in str(error)  # noqa: PT017
