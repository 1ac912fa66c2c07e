"""The layouts of oscilloscopes and of lab software must read with no options."""

import json
from functools import partial

import numpy as np
import pytest
from small_record import ROWS, T, X, assert_same, read_as_file, text, with_times

from lyapsr import InputError


@pytest.fixture
def read(tmp_path):
    return partial(read_as_file, tmp_path)


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def beside(*blocks, sep=","):
    """Blocks of rows side by side. Those that end early leave blank cells."""
    height = max(map(len, blocks))
    padded = [[*block, *[[""] * len(block[0])] * (height - len(block))] for block in blocks]
    return text([sum(rows, []) for rows in zip(*padded, strict=True)], None, sep)


A, B = [[t, a] for t, a, _ in ROWS], [[t, b] for t, _, b in ROWS]
VALUES = [row[1:] for row in ROWS]
SETTINGS = [
    ["Record Length", "12", "Points"],
    ["Sample Interval", "2.5e-01", "s"],
    ["Trigger Point", "0", "Samples"],
    ["", "", ""],
    ["Source", "CH1", ""],
    ["Firmware Version", "FV:v22.01", ""],
]
GAP = [[""]]
COUNTED = [f"{i},{a},{b}," for i, (a, b) in enumerate(VALUES)]
SCOPES = {
    "settings left": (beside([["Points", "200", ""], ["Channel", "A", ""]], ROWS, GAP), ("x1", "x2")),
    "settings with units": (beside(SETTINGS, ROWS), ("x1", "x2")),
    "settings right": (beside(ROWS, GAP, SETTINGS), ("x1", "x2")),
    "settings for each channel": (beside(SETTINGS, A, GAP, SETTINGS, B), ("x1", "x2")),
    "settings beside the header": (
        beside(
            [
                ["Record Length", "12", ""],
                ["Sample Interval", "CH1:0.25", ""],
                ["Vertical Unit", "CH1:V", ""],
            ],
            [["Source", "CH1", "CH2"], ["Second", "Volt", "Volt"], *ROWS],
        ),
        ("CH1", "CH2"),
    ),
    "settings above": (
        lines("Record Length,Analog:12", "Sample Rate,4000.0", "Source,CH1,CH2", "Second,Volt,Volt")
        + text(header=None),
        ("CH1", "CH2"),
    ),
    "start and increment": (
        lines("X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,0,2.5e-01", *COUNTED),
        ("CH1", "CH2"),
    ),
    "start and increment in the header's cells": (
        lines("CH1V,CH2V,t0 =0.000e+00, tInc = 2.500e-01,", *(f"{a},{b},," for a, b in VALUES)),
        ("CH1V", "CH2V"),
    ),
    "a step in a column of its own": (beside([["a", "b"], *VALUES], [["Ts"], ["0.25"]]), ("a", "b")),
    "a time for each channel": (
        lines("X(CH1),CH1,X(CH2),CH2", "Second,Volt,Second,Volt") + beside(A, B),
        ("CH1", "CH2"),
    ),
    "channels above equal names": (
        lines("CH1,,CH2,", "Time,Volt,Time,Volt") + beside(A, B),
        ("CH1_Volt", "CH2_Volt"),
    ),
    "probes above equal names": (
        lines("Probe 1,,Probe 2,", "Time,Volt,Time,Volt") + beside(A, B),
        ("Probe_1_Volt", "Probe_2_Volt"),
    ),
    "a first row without values": (
        lines("x-axis,1,2", "second,Volt,Volt", "-0.25,,") + text(header=None),
        ("x1", "x2"),
    ),
}


@pytest.mark.parametrize(("content", "names"), SCOPES.values(), ids=SCOPES)
def test_oscilloscopes(read, content, names):
    data = read(content)
    assert_same(data)
    assert data.names == names
    assert_same(read(content.replace("\n", "\r\r\n")))  # As Python's csv module can write it on Windows.


def test_one_column_below_its_settings(read):
    head = lines("Points:,12", "XInc:,2.5E-01", "XOrg:,-1.0", "YInc:,1E-5", "Time:,10:11:12", "Data:,")
    assert_same(read(head + lines(*X[:, 0])), T - 1, X[:, :1])


def test_columns_beside_settings_keep_their_positions(read):
    data = read(beside(SETTINGS, ROWS), time=3, columns=4)
    assert_same(data, x=X[:, :1])
    assert data.notes == ("Skipped the settings in columns 0, 1, 2.",)


@pytest.mark.parametrize("options", [{}, {"time": 0}, {"time": "X", "columns": "CH1"}])
def test_a_count_of_samples_is_scaled_by_the_increment(read, options):
    ramp = 0.3 * np.arange(22, 34)
    rows = [f"{i},{value}," for i, value in enumerate(ramp, start=22)]
    data = read(lines("X,CH1,Start,Increment,", "Sequence,Volt,-1e-3,1e-5", *rows), **options)
    assert_same(data, -1e-3 + 1e-5 * np.arange(22, 34), ramp[:, None])
    assert data.labels == ("CH1 (Volt)",)


@pytest.mark.parametrize(
    "setting",
    [
        "XInc:,2.5E-01\nXOrg:,0\nYInc:,7",
        "Sample Interval,250,ms",
        "Sampling period (ms),250",
        "# dt = 0.25 s",
        "Sample rate: 4 Hz",
        "Sampling frequency,0.004,kHz",
        "Sample Rate,1GSa/s\nSample Interval,0.25",
        "Sample Interval,250000\nHorizontal Units,us",
        "HUnit,ms\nHResolution,250",
        "X Unit: ms\nSample Interval,0.25,s",
        "X Unit,mm\ndt,0.25",
    ],
)
def test_a_step_above_the_samples(read, setting):
    content = f"{setting}\n{text(VALUES, ['a', 'b'])}"
    assert_same(read(content))
    assert any("stored time step" in note for note in read(content).notes)
    assert_same(read(content, step=0.5), t=2 * T)


@pytest.mark.parametrize(
    "setting",
    ["Sample Interval,3,ticks", "Y increment,2", "fs: 1,000 Hz", "dt,0", "XInc,5\nHorizontal Units,Hz"],
)
def test_a_doubtful_step_is_not_used(read, setting):
    with pytest.raises(InputError, match="step="):
        read(f"{setting}\n{text(VALUES, ['a', 'b'])}")


def test_the_stated_unit_also_scales_the_origin_and_a_time_column(read):
    assert_same(read(f"XOrg,-1,s\nXInc,250\nHorizontal Units,ms\n{text(VALUES, ['a', 'b'])}"), t=T - 1)
    assert_same(read(f"Horizontal Units,ms\n{with_times(map(str, 1000 * T))}"))
    assert_same(read(f"Horizontal Units,ms\n{with_times(map(str, T), 'Time (s)')}"))


@pytest.mark.parametrize(
    ("name", "values"), [("Drive", 3 * T), ("Drive", 1.05 * T), ("Rise Time", np.cos(9 * T))]
)
def test_beside_a_stated_step_a_channel_is_not_the_time(read, name, values):
    x = np.column_stack([values, X[:, 0]])
    assert_same(read(f"dt,0.25\n{text(x, [name, 'b'])}"), x=x)


@pytest.mark.parametrize(
    ("step", "reading"),
    [
        (1.35e-6, lambda t: f"3/14/2020  10:00:{t:09.6f}"),
        (1 / 3, lambda t: f"{t:.2f}"),
        (0.25, lambda t: f"10:00:{int(t):02}"),
    ],
    ids=["microseconds", "numbers", "a coarse clock"],
)
def test_an_exact_step_counts_before_rounded_readings(read, step, reading):
    t = step * np.arange(12)
    data = read(f"delta t,{step!r}\n{with_times(map(reading, t))}")
    assert_same(data, t=t)
    assert "are rounded" in data.notes[-1]


@pytest.mark.parametrize("step", [1, 1.35])
def test_readings_that_show_a_lost_row_count_before_the_step(read, step):
    t = np.round(step * np.delete(np.arange(13), 5))
    assert_same(read(f"delta t,{step}\n{with_times(map(str, t))}"), t=t)


def test_a_step_that_contradicts_the_time_column_is_noted(read):
    data = read(f"Sample Rate,1GSa/s\n{text()}")
    assert_same(data)
    assert "states a step of 1e-09 s, but column 'Time (s)' has steps of 0.25 s" in data.notes[-1]


def test_a_timer_that_keeps_starting_again_is_neither_the_time_nor_a_state(read):
    rows = [[str(k % 6 / 4), *row] for k, row in enumerate(ROWS)]
    assert_same(read(text(rows, ["StepTime(s)", "Test_Time(s)", "a", "b"])))
    with pytest.raises(InputError, match="could each be the time"):
        read(text(rows, ["Time", "Time", "a", "b"]))


@pytest.mark.parametrize("key", ["Kraft", "F", "Kraft F", "Kraft F / N"])
def test_a_column_of_cassy_answers_to_its_name_and_its_symbol(read, key):
    head = lines("MIN=0\t-1\t0", "MAX=3\t1\t5", 'DEF="Zeit" t / s\t"Frequenz" f / Hz\t"Kraft" F / N')
    data = read(head + text(header=None, sep="\t").replace(".", ","), time="Zeit", columns=key)
    assert_same(data, x=X[:, 1:])
    assert data.labels == ("Kraft F / N",)


def logger_pro_column(name, values):
    return lines(
        "<DataColumn>",
        f"<DataObjectName>{name}</DataObjectName>",
        "<ColumnCells>",
        *values,
        "</ColumnCells>",
        "</DataColumn>",
    )


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (f"<Document>\n{logger_pro_column('Time', T)}{logger_pro_column('x', X[:, 0])}</Document>\n", "XML"),
        ("<html><table><tr><td>0</td><td>1.5</td></tr></table></html>", "HTML"),
        (json.dumps({"t": T.tolist(), "x": X[:, 0].tolist()}, indent=1), "JSON"),
    ],
    ids=["Logger Pro", "HTML", "JSON"],
)
def test_a_document_is_no_table(read, content, kind):
    with pytest.raises(InputError, match=f"{kind}.*export it as CSV"):
        read(content, step=0.25)


def test_a_table_that_is_only_wrapped_in_tags_is_read(read):
    assert_same(read(f"<Data>\n{text()}</Data>\n"))


SHORT = [[str(2 * float(t)), b] for t, b in B[:7]]
RUN_HEADERS = {
    "repeated": "Time (s),T (C),Time (s),T (C)",
    "under runs": "Run #1,Run #1,Run #2,Run #2\nTime (s),T (C),Time (s),T (C)",
    "under merged cells": "Hot,,Cold,\nTime,T,Time,T\ns,C,s,C",
    "under a title": "Cooling, 3 March\nTime (s),T (C),Time (s),T (C)",
    "PASCO": "Time (s) Run #1,T (C) Run #1,Time (s) Run #3,T (C) Run #3",
    "PASCO, renamed": "Time (s) Hot,T (C) Hot,Time (s) Cold,T (C) Cold",
    "Vernier": '"Run 1: Time (s)","Run 1: T (C)","Latest: Time (s)","Latest: T (C)"',
    "Vernier, renamed": "Hot:Time (s),Hot:T (C),Cold:Time (s),Cold:T (C)",
}


def assert_runs(data, *blocks):
    assert len(data.x) == len(blocks)
    for t, x, block in zip(data.t, data.x, blocks, strict=True):
        np.testing.assert_array_equal(np.column_stack([t, x]), np.array(block, dtype=float))


@pytest.mark.parametrize("blocks", [(A, B), (A, SHORT), (SHORT, A)], ids=["equal", "shorter", "longer"])
@pytest.mark.parametrize("header", RUN_HEADERS.values(), ids=RUN_HEADERS)
def test_runs_side_by_side(read, header, blocks):
    content = f"{header}\n{beside(*blocks)}"
    for options in ({}, {"time": 0}, {"time": "time", "columns": "T"}):
        data = read(content, **options)
        assert_runs(data, *blocks)
        assert data.labels == ("T (C)",)
        assert "2 runs side by side" in data.notes[-1]
    assert_runs(read(content, runs=1), blocks[1])
    assert_runs(read(content, columns=3), blocks[1])
    assert_runs(read(content, time=2, columns=3), blocks[1])


def test_runs_side_by_side_that_pandas_has_renamed(read):
    assert_runs(read("Time (s),T (C),Time (s).1,T (C).1\n" + beside(A, SHORT)), A, SHORT)


def test_positions_make_one_run_of_columns_side_by_side(read):
    assert_same(read("t,x,t,x\n" + beside(A, B), columns=[1, 3]))


def test_runs_that_share_their_times(read):
    for header in ("t,Trial 1,Trial 2", "t,x_run1,x_run2", ",Run 1,Run 2\nt,x,x"):
        assert_runs(read(f"{header}\n{text(header=None)}"), A, B)
    assert_same(read("t,Left: x,Right: x\n" + text(header=None)))


def test_an_aborted_run_is_left_out(read):
    data = read("t,x,t,x,t,x\n" + beside(A, B[:2], SHORT))
    assert_runs(data, A, SHORT)
    assert "Left out 1 with fewer than 5 samples" in data.notes[0]


def test_a_run_with_times_alone_is_left_out(read):
    assert_runs(read("t,x,t,x,t,x\n" + beside(A, [[t, ""] for t, _ in B], SHORT)), A, SHORT)


def test_runs_with_other_sensors_need_a_choice(read):
    content = "t Run 1,x Run 1,y Run 1,t Run 2,x Run 2\n" + beside(ROWS, SHORT)
    with pytest.raises(InputError, match="states differ.*columns="):
        read(content)
    assert_runs(read(content, columns="x"), A, SHORT)


def test_runs_below_each_other_under_their_own_headings(read):
    def run(name, rows):
        return lines("Vernier Format 2", name, "Time\tForce", "t\tF", "s\tN", "") + text(rows, None, "\t")

    assert_runs(read(run("Run 1", A) + "\n" + run("Latest", SHORT)), A, SHORT)


def test_without_a_header_the_first_of_several_rising_columns_is_the_time(read):
    t = np.round(16 * np.arange(30) + np.random.default_rng(0).uniform(0, 0.4, 30), 2)
    x = np.round(np.column_stack([20 + 0.01 * t, 3 + 0.2 * t]), 3)
    data = read(text(np.column_stack([t, x]).tolist(), None))
    assert_same(data, t, x)
    assert data.notes == ("Took column 0 as the time.",)


def test_without_a_header_times_taken_by_hand_come_before_a_ramp(read):
    t = np.cumsum([0, 15, 15, 18, 17, 17, 14, 16, 15, 17])
    x = 20 + np.arange(10)[:, None] / 4
    assert_same(read(text(np.column_stack([t, x]).tolist(), None)), t, x)


def test_a_population_called_n_is_no_index(read):
    counts = np.cumsum([120, 31, 29, 30, 32, 28, 30, 31, 30, 29])
    data = read(text([[1900 + i, 10 * i, n] for i, n in enumerate(counts)], ["Year", "sample", "N"]))
    assert_same(data, 1900 + np.arange(10), counts[:, None])


def test_without_a_header_two_equal_clocks_need_a_choice(read):
    with pytest.raises(InputError, match="unclear which column"):
        read(beside(A, B))


@pytest.mark.parametrize(
    ("label", "unit"), [("Year", "year"), ("Jahr", "year"), ("Age (months)", "month"), ("time_weeks", "week")]
)
def test_calendar_units_stay_as_written(read, label, unit):
    times = 1900 + np.cumsum([0, 1, 1, 2, 1, 5, 1, 1, 10, 10, 10, 10])
    data = read(with_times(map(str, times), label))
    assert_same(data, t=times)
    assert f"rates are per {unit}" in data.notes[-1]
