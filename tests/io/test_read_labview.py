"""LabVIEW's .lvm and TDMS files are timed by the rules of their formats."""

from functools import partial

import numpy as np
import pytest
from nptdms import ChannelObject, GroupObject, TdmsWriter
from small_record import T, X, assert_same, read_as_file

import lyapsr
from lyapsr import InputError

A, B = X.T.copy()
UNEVEN = np.array([0, 0.4, 1.3, 1.6, 2.1, 4.4, 4.9, 7.8, 8.0, 9.5, 9.9, 12.25])
BLANK = [""] * len(T)


@pytest.fixture
def read(tmp_path):
    return partial(read_as_file, tmp_path)


def segment(*columns, names=("X_Value", "a", "b"), **tags):
    """A segment's header and samples. A tag has one value for all channels, or a list with one for each."""
    channels = [i for i, name in enumerate(names) if name != "X_Value"]
    usual = {"Samples": len(columns[0]), "Date": "2024/01/31", "Time": "23:59:59", "X0": 0, "Delta_X": 0.25}
    rows = [[""], ["Channels", len(channels)]]
    for tag, value in (usual | {"X_Dimension": "Time"} | tags).items():
        values = dict(
            zip(channels, value if isinstance(value, list) else [value] * len(channels), strict=True)
        )
        rows.append([tag, *(values.get(i, "") for i in range(1, len(names)))])
    rows += [["***End_of_Header***"], [*names, "Comment"], *zip(*columns, strict=True)]
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def lvm(*segments, x_columns="One"):
    header = f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\nX_Columns\t{x_columns}\n"
    return f"{header}Date\t2024/01/31\nTime\t23:59:58.5\n***End_of_Header***\t\n{''.join(segments)}"


def halves(first_x, second_x, **second_tags):
    return segment(first_x, A[:6], B[:6]), segment(second_x, A[6:], B[6:], **second_tags)


AFTER_SIX_SAMPLES = {"Date": "2024/02/01", "Time": "00:00:00.5"}
SPECIAL = "***Start_Special***\nWfm_Sclr_Meas\n1\t2\t3\n***End_Special***\n"
LVM_FILES = {
    "one column of x": lvm(segment(T, A, B)),
    "no x": lvm(segment(BLANK, A, B), x_columns="No"),
    "x for each channel": lvm(segment(T, A, T, B, names=("X_Value", "a", "X_Value", "b")), x_columns="Multi"),
    "commas between cells": lvm(segment(BLANK, A, B), x_columns="No").replace("\t", ","),
    "decimal commas": lvm(segment(BLANK, A, B), x_columns="No").replace(".", ","),
    "milliseconds": lvm(segment(1000 * T, A, B, X_Unit_Label="ms", Delta_X=250)),
    "comments": lvm(segment(T, A, B, ["valve open", *BLANK[1:]])),
    "segments that count on": lvm(*halves(T[:6], T[6:], X0=1.5)),
    "segments that count on without x": lvm(*halves(BLANK[:6], BLANK[:6], X0=1.5), x_columns="No"),
    "segments that start again": lvm(*halves(T[:6], T[:6], **AFTER_SIX_SAMPLES)),
    "a renamed comment": lvm(*halves(T[:6], T[:6], **AFTER_SIX_SAMPLES)).replace("Comment", "Remark", 1),
    "a special block": lvm(SPECIAL.join(halves(T[:6], T[6:]))),
    "a spectrum too": lvm(segment(T, A, B), segment(T, B, A, X_Dimension="Frequency")),
    "broken off": lvm(segment(T, A, B)) + "3.0\t12",
    "a clock of its own": lvm(
        segment(range(12), A, T, B, names=("X_Value", "a", "Elapsed Time (s)", "b"), Delta_X=1)
    ),
}


@pytest.mark.parametrize("content", LVM_FILES.values(), ids=LVM_FILES)
def test_lvm_layouts_give_the_same_record(read, content):
    data = read(content)
    assert_same(data)
    assert (data.names, data.time_unit) == (("a", "b"), "s")
    assert_same(read(content, columns="b", inputs="a"), x=X[:, 1:])
    assert_same(read(content, step=0.5), t=2 * T)


@pytest.mark.parametrize("times", [UNEVEN, np.delete(np.arange(13.0), 4)], ids=["uneven", "a lost row"])
def test_x_values_count_before_the_step(read, times):
    content = lvm(segment(times, A, B, Delta_X=1))
    assert_same(read(content), t=times)
    assert_same(read(content, step=0.25))


def test_no_channel_of_an_lvm_file_passes_for_the_time(read):
    ramp, rise = 25 * T, 3 + T
    data = read(lvm(segment(BLANK, ramp, rise, names=("X_Value", "Drive", "Rise Time")), x_columns="No"))
    assert_same(data, x=np.column_stack([ramp, rise]))


def test_x_values_that_are_rounded_give_way_to_the_step(read):
    t = np.arange(12) / 25_600
    assert_same(read(lvm(segment([f"{each:.6f}" for each in t], A, B, Delta_X="3.906250E-5"))), t=t)


def test_single_readings_are_timed_by_their_headers(read):
    readings = [
        segment([0], [a], [b], Time=f"10:00:{t:05.2f}", Delta_X=1)
        for t, a, b in zip(UNEVEN, A, B, strict=True)
    ]
    assert_same(read(lvm(*readings)), t=UNEVEN)


def test_segments_with_a_pause_or_another_unit_between_them_are_runs(read):
    volts = segment(T, A, B, Y_Unit_Label="Volts")
    later = segment(T, -A, -B, Y_Unit_Label="Volts", Date="2024/02/01")
    millivolts = segment(T, 1000 * A, 1000 * B, Y_Unit_Label="mV")
    data = read(lvm(volts, later, millivolts))
    np.testing.assert_allclose(data.x, [X, -X, X])
    np.testing.assert_array_equal(data.t, [T, T, T])


def test_names_and_units_of_lvm_channels(read):
    names = ("X_Value", "Dev1/ai0", r"Dev1/ai1\2C left")
    content = lvm(segment(T, A, B, names=names, Y_Unit_Label=["Volts", "m/s^2"]))
    assert read(content).labels == ("Dev1/ai0 (Volts)", "Dev1/ai1, left (m/s^2)")
    assert_same(read(content, columns="dev1/ai0"), x=X[:, :1])


def test_the_stated_decimal_mark_settles_three_decimals(read):
    values = 1 + np.arange(12)[:, None] / 8
    content = lvm(segment(BLANK, [f"{v:.3f}" for v in values.flat], names=("X_Value", "a")), x_columns="No")
    assert_same(read(content.replace(".", ",")), x=values)


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
def test_lvm_channels_at_other_rates_need_a_choice_and_keep_their_own_times(read, x_columns):
    slow, slow_t = [*B[:6], *BLANK[:6]], [*2 * T[:6], *BLANK[:6]]
    tags = {"Samples": [12, 6], "Delta_X": [0.25, 0.5]}
    if x_columns == "Multi":
        body = segment(T, A, slow_t, slow, names=("X_Value", "a", "X_Value", "b"), **tags)
    else:
        body = segment(T if x_columns == "One" else BLANK, A, slow, **tags)
    content = lvm(body, x_columns=x_columns)
    with pytest.raises(InputError, match="'a', 'b' were sampled at different times"):
        read(content)
    assert_same(read(content, columns="a"), x=X[:, :1])
    assert_same(read(content, columns="b"), 2 * T[:6], X[:6, 1:])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lvm(segment(T, A, B, X_Dimension="Frequency")), "x-axis 'Frequency', and not a time"),
        (lvm(segment(T, A, B, X_Unit_Label="ticks")), "'ticks'.*time_unit="),
        (lvm(segment(BLANK, A, B, Delta_X=""), x_columns="No"), "no X0 and Delta_X.*step="),
        (lvm(segment(A, B), x_columns="No"), "X_Columns No, but the first column has values"),
        (lvm(segment([], [], [])), "no rows of numbers"),
        (lvm(*halves(T[:6], T[6:])).replace("X_Value", "X", 1), "from line 18 on have no row of names"),
    ],
    ids=["spectrum", "unknown unit", "no step", "shifted cells", "empty", "no names"],
)
def test_an_lvm_file_that_cannot_be_timed_says_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


WAVEFORM = {"wf_increment": 0.25, "wf_start_offset": 0.0}


@pytest.fixture
def read_tdms(tmp_path):
    def write_and_read(*objects, **options):
        with TdmsWriter(tmp_path / "a.tdms") as writer:
            writer.write_segment(objects)
        return lyapsr.read(tmp_path / "a.tdms", **options)

    return write_and_read


def channel(name, values, properties=WAVEFORM, group="log"):
    return ChannelObject(group, name, values, properties)


@pytest.mark.parametrize(
    ("name", "values"), [("Drive", 25 * T), ("Drive", 1.05 * T), ("Rise Time", 3 + T), ("Rise Time", A)]
)
def test_no_channel_passes_for_the_time_of_a_waveform(read_tdms, name, values):
    assert_same(read_tdms(channel(name, values), channel("b", B)), x=np.column_stack([values, B]))


def test_a_plain_channel_goes_with_the_waveform_after_it(read_tdms):
    is_open = np.arange(12) % 4 < 2
    for valve in (is_open, is_open.astype(float)):
        data = read_tdms(channel("valve", valve, {}), channel("b", B), inputs="valve")
        assert_same(data, x=X[:, 1:])
        np.testing.assert_array_equal(data.u[0][:, 0], is_open)


@pytest.mark.parametrize("made_up", [{"wf_increment": 1.0}, {"wf_increment": 0.001, "wf_samples": 1}])
def test_a_logged_clock_counts_before_a_step_that_labview_made_up(read_tdms, made_up):
    assert_same(read_tdms(channel("Time", UNEVEN, made_up), channel("b", B, made_up)), UNEVEN, X[:, 1:])


def test_a_waveform_counts_before_a_logged_clock_and_says_so(read_tdms):
    channels = channel("Time", 1000 * T), channel("b", B)
    data = read_tdms(*channels)
    assert_same(data, x=X[:, 1:])
    assert "not those in column 'Time'" in data.notes[0]
    assert_same(read_tdms(*channels, time="Time", time_unit="ms"), x=X[:, 1:])


def test_a_tdms_table_counts_against_the_limit_on_cells_with_its_padding(read_tdms, monkeypatch):
    channels = channel("a", A), channel("b", B[:6])
    monkeypatch.setattr("lyapsr.io.reading.table._MAX_CELLS", 24)
    assert read_tdms(*channels).x[0].shape == (12, 2)
    monkeypatch.setattr("lyapsr.io.reading.table._MAX_CELLS", 23)
    with pytest.raises(InputError, match="spans 12 rows and 2 columns"):
        read_tdms(*channels)


def test_decimated_copies_are_no_runs(read_tdms):
    objects = []
    for level, name in enumerate(["All Data", "Decimated Data_Level1"]):
        timing = {"wf_increment": 0.25 * 2**level}
        objects += [
            GroupObject(name, {"DecimationLevel": level}),
            channel("b", B[:: 2**level].copy(), timing, name),
        ]
    data = read_tdms(*objects)
    assert_same(data, x=X[:, 1:])
    assert "decimated copies" in data.notes[0]
    assert_same(read_tdms(*objects, sheet=1), T[::2], X[::2, 1:])


def test_a_column_implies_its_group(read_tdms):
    channels = channel("a", A, group="motor"), channel("b", B, group="oven")
    assert_same(read_tdms(*channels, columns="b"), x=X[:, 1:])
    with pytest.raises(InputError, match="sheet="):
        read_tdms(*channels)


@pytest.mark.parametrize(("extra", "is_far"), [(80.0, True), (25.6, False)])
def test_a_channel_longer_than_its_time_is_noted(read_tdms, extra, is_far):
    note = read_tdms(channel("Time", T, {}), channel("b", np.r_[extra, B], {})).notes[0]
    assert "13 values in column 'b' and 12 in column 'Time'" in note
    assert ("80, lies far from the others" in note) == is_far
