"""Times as dates, clock readings and other units must give the same seconds."""

import datetime
from functools import partial

import numpy as np
import pytest
from small_record import (
    ROWS,
    T,
    X,
    assert_same,
    read_as_file,
    text,
    with_times,
)


@pytest.fixture
def read(tmp_path):
    return partial(read_as_file, tmp_path)


START = datetime.datetime(2024, 1, 31, 23, 59, 59)
MOMENTS = [START + datetime.timedelta(seconds=t) for t in T]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S.%f+01:00",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y  %I:%M:%S.%f %p",
        "%d %b %Y %H:%M:%S.%f",
        "%b %d, %Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%M:%S.%f",
    ],
)
def test_dates_and_clock_readings_across_midnight(read, form):
    assert_same(read(with_times([moment.strftime(form) for moment in MOMENTS], "when", ";")))


@pytest.mark.parametrize(("sep", "header"), [(",", "Date,Time"), (" ", "Date Time"), (" ", "timestamp")])
def test_date_and_clock_in_two_columns(read, sep, header):
    assert_same(read(with_times([m.strftime(f"%Y-%m-%d{sep}%H:%M:%S.%f") for m in MOMENTS], header, sep)))


def test_a_change_of_time_zone_is_no_jump(read):
    times = [f"2024-10-27 02:59:5{i}+02:00" for i in range(4, 10)]
    times += [f"2024-10-27 02:00:0{i}+01:00" for i in range(6)]
    assert_same(read(with_times(times)), t=4 * T)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("t (ms)", T * 1000),
        ("time_us", T * 1e6),
        ("Zeit t / min", T / 60),
        ("hours", T / 3600),
        ("timestamp", (T * 1000).astype(int) + 1_700_000_000_000),
        ("timestamp", (T * 1e9).astype(int) + 1_700_000_000_000_000_001),
    ],
)
def test_times_become_seconds(read, header, times):
    data = read(with_times(map(str, times), header))
    assert_same(data)
    assert "to seconds" in data.notes[0]


def test_a_time_tag_is_not_in_days(read):
    assert_same(read(with_times(map(str, T), "TimeTag")))


def test_a_coarse_clock_is_spread(read):
    data = read(with_times([f"10:00:0{int(t + 0.5)}" for t in T]))
    np.testing.assert_allclose(data.t[0] - data.t[0][0], T, atol=1e-12)
    np.testing.assert_array_equal(data.x[0], X)


def test_a_coarse_clock_keeps_its_pauses(read):
    data = read(with_times([f"10:00:{second:02}" for second in (0, 1, 2, 30, 31, 32) for _ in range(2)]))
    assert_same(data, t=2 * T + 27 * (T > 1.4))


def test_repeated_times(read):
    data = read(text([*ROWS[:4], [ROWS[3][0], "7", "7"], *ROWS[4:]]))
    assert_same(data)
    assert "line 6" in data.notes[0]
    means = read(with_times([str(i // 2) for i in range(12)]), repeats="mean")
    np.testing.assert_allclose(means.x[0], (X[::2] + X[1::2]) / 2)
