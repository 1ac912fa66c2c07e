"""Workbooks, MATLAB and NumPy files, several files, the arguments of `read`, and the measured records."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import lyapsr
from lyapsr import InputError

T = 2 + np.arange(12) * 0.1
X = np.round(np.column_stack([np.exp(-T) * np.cos(9 * T), 20 - np.exp(-T)]), 6)
HEADER = ["time", "angle", "level"]
ROWS = np.column_stack([T, X]).tolist()


def assert_runs(data, *runs):
    assert len(data.x) == len(runs)
    for t, x, (wanted_t, wanted_x) in zip(data.t, data.x, runs, strict=True):
        np.testing.assert_allclose(t, wanted_t, atol=1e-9)
        np.testing.assert_array_equal(x, wanted_x)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def csv(path, rows=ROWS, header=HEADER):
    path.write_text("\n".join(",".join(map(str, row)) for row in [header, *rows]))
    return path


def cells(*rows):
    grid = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, k in np.ndindex(grid.shape):
        grid[i, k] = rows[i][k]
    return grid


SHEETS = {
    "clean": [HEADER, *ROWS],
    "no header": ROWS,
    "title and metadata": [
        ["Ring-down"],
        ["Date", datetime.date(2024, 3, 1)],
        ["Gain", 2],
        [],
        HEADER,
        *ROWS,
    ],
    "offset": [[], *([None, *row] for row in [HEADER, *ROWS])],
    "units row": [HEADER, ["s", "rad", "m"], *ROWS],
    "blank rows": [HEADER, *ROWS[:4], [], [None, " "], *ROWS[4:]],
    "numbers as text": [HEADER, *([str(cell) for cell in row] for row in ROWS)],
    "decimal commas": [HEADER, *([t, str(a).replace(".", ","), b] for t, a, b in ROWS)],
    "index": [[None, *HEADER], *([i, *row] for i, row in enumerate(ROWS))],
    "totals": [HEADER, *ROWS, ["Total", 1, 2]],
    "a row twice": [HEADER, *ROWS[:4], *ROWS[3:]],
    "a remark beside": [HEADER, [*ROWS[0], None, "released"], *ROWS[1:]],
}


@pytest.mark.parametrize("rows", SHEETS.values(), ids=SHEETS)
def test_sheets_give_the_same_numbers(tmp_path, rows):
    data = lyapsr.read(workbook(tmp_path / "a.XLSX", notes=[["Rig", 2]], data=rows))
    assert_runs(data, (T, X))
    assert data.names == (("x1", "x2") if rows is ROWS else ("angle", "level"))


@pytest.mark.parametrize(
    "form", [lambda m: m, lambda m: m.time(), lambda m: m - datetime.datetime(2024, 1, 1)]
)
def test_dates_clock_readings_and_durations_in_a_sheet(tmp_path, form):
    moments = [datetime.datetime(2024, 1, 1, 23, 59, 59) + datetime.timedelta(seconds=t - 2) for t in T]
    rows = [[form(moment), *row[1:]] for moment, row in zip(moments, ROWS, strict=True)]
    assert_runs(lyapsr.read(workbook(tmp_path / "a.xlsx", data=[HEADER, *rows])), (T - 2, X))


def test_two_sheets_of_numbers_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", cold=[HEADER, *ROWS], Warm=[HEADER, *ROWS[:6]])
    with pytest.raises(InputError, match="'cold', 'Warm'. Choose one with sheet="):
        lyapsr.read(path)
    for sheet in ("warm", 1, "1"):
        assert_runs(lyapsr.read(path, sheet=sheet), (T[:6], X[:6]))
    with pytest.raises(InputError, match="no sheet 'hot'. The sheets are 0: 'cold'"):
        lyapsr.read(path, sheet="hot")


ONE, TWO, TWINS = [(T, X)], [(T, X), (T[:8], -X[:8])], [(T, X), (T, -X)]
MATLAB = {
    "vectors": ({"t": T, "a": X[:, 0], "b": X[:, 1], "note": "rig 2"}, ONE),
    "states in columns": ({"x": X, "time": T}, ONE),
    "states in rows": ({"x": X.T, "time": T}, ONE),
    "one matrix": ({"data": np.array(ROWS)}, ONE),
    "a stored step": ({"x": X, "dt": 0.1}, [(T - 2, X)]),
    "a structure": ({"run": {"t": T, "x": X}}, ONE),
    "cells of runs": ({"Y": cells([X.T], [-X[:8].T]), "Time": cells([T], [T[:8]])}, TWO),
    "cells of equal runs": ({"Y": cells([X, -X]), "Time": cells([T, T])}, TWINS),
    "cells with one time": ({"Y": cells([X, -X]), "t": T}, TWINS),
    "rows of t and x": ({"runs": cells([T, X.T], [T[:8], -X[:8].T])}, TWO),
    "columns of t and x": ({"runs": cells([T, T[:8]], [X, -X[:8]])}, TWO),
    "nested cells": ({"runs": cells([cells([T, X]), cells([T[:8], -X[:8]])])}, TWO),
    "cells of structures": ({"runs": cells([{"t": T, "x": X}, {"t": T[:8], "x": -X[:8]}])}, TWO),
    "pages": ({"x": np.dstack([X, -X]), "t": T}, TWINS),
    "a rising state": ({"runs": cells([T, X[:, 1]])}, [(T, X[:, 1:])]),
}


@pytest.mark.parametrize(("variables", "runs"), MATLAB.values(), ids=MATLAB)
def test_matlab(tmp_path, variables, runs):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    assert_runs(lyapsr.read(tmp_path / "a.mat"), *runs)


def test_several_records_in_one_file_need_a_choice(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, t=T, x=X, x_dot=-X, t_test=T[:8], test=X[:8])
    with pytest.raises(InputError, match="several records.*'test': 1 run of 8 x 2"):
        lyapsr.read(path)
    with pytest.raises(InputError, match="Several arrays could hold the states"):
        lyapsr.read(path, time="t")
    with pytest.raises(InputError, match="differ in length"):
        lyapsr.read(path, time="t", columns="test")
    data = lyapsr.read(path, columns="x")
    assert_runs(data, (T, X))
    assert (data.names, data.labels) == (("x1", "x2"), ("x[0]", "x[1]"))
    assert_runs(lyapsr.read(path, columns="test[1]"), (T[:8], X[:8, 1:]))


def test_numpy(tmp_path):
    path = tmp_path / "a.npy"
    stamps = np.datetime64("2024-03-01") + np.arange(12) * np.timedelta64(100, "ms")
    for array, options, runs in [
        (np.array(ROWS), {}, ONE),
        (np.array(ROWS).T, {"time": 0, "columns": [1, 2]}, ONE),
        (X[:, 0], {"step": 0.1}, [(T - 2, X[:, :1])]),
        (np.stack([X, -X]), {"step": 0.1}, [(T - 2, X), (T - 2, -X)]),
        (np.rec.fromarrays([stamps, *X.T], names="when,a,b"), {}, [(T - 2, X)]),
    ]:
        np.save(path, array)
        assert_runs(lyapsr.read(path, **options), *runs)


def test_nothing_is_unpickled(tmp_path):
    class Toucher:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    np.save(tmp_path / "a.npy", np.array([Toucher()]))
    np.savez(tmp_path / "a.npz", x=np.array([Toucher()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="could run code"):
            lyapsr.read(tmp_path / name)
    assert not (tmp_path / "touched").exists()


def test_damaged_and_unsupported_files(tmp_path):
    savemat(tmp_path / "a.mat", {"t": T, "x": X})
    np.save(tmp_path / "a.npy", X)
    for path in (tmp_path / "a.mat", tmp_path / "a.npy", workbook(tmp_path / "a.xlsx", data=ROWS)):
        path.write_bytes(path.read_bytes()[:-60])
        with pytest.raises(InputError, match="is damaged"):
            lyapsr.read(path)
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400))
    with pytest.raises(InputError, match="'-v7'"):
        lyapsr.read(tmp_path / "new.mat")
    with pytest.raises(InputError, match="does not exist"):
        lyapsr.read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        lyapsr.read(tmp_path)


def test_sizes_past_the_limit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("lyapsr.io.reading.formats.MAX_FILE_BYTES", 300)
    with pytest.raises(InputError, match="reads up to 300"):
        lyapsr.read(csv(tmp_path / "a.csv", ROWS * 2))
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", bytes(5000))
    with pytest.raises(InputError, match="unpacks to 5,000 bytes"):
        lyapsr.read(tmp_path / "a.npz")


def test_a_stray_cell_does_not_fill_the_memory(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "a.xlsx", data=ROWS))
    book["data"]["XFD10000"] = "oops"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="10,000 rows and 16,384 columns"):
        lyapsr.read(tmp_path / "a.xlsx")


def test_several_files_are_matched_by_name(tmp_path):
    first = csv(tmp_path / "a.csv")
    second = csv(tmp_path / "b.csv", [[-b, -a, t] for t, a, b in ROWS[:8]], ["LEVEL", "angle", "time"])
    assert_runs(lyapsr.read([first, second]), *TWO)
    assert_runs(lyapsr.read([first, second], columns=["angle", "level"], runs=1), TWO[1])
    with pytest.raises(InputError, match="c.csv: Its states differ from those of .*a.csv"):
        lyapsr.read([first, csv(tmp_path / "c.csv", header=["time", "angle", "flow"])])


def test_runs_below_each_other(tmp_path):
    rows = [[1, *row] for row in ROWS] + [[2, t, -a, -b] for t, a, b in ROWS[:8]]
    assert_runs(lyapsr.read(csv(tmp_path / "a.csv", rows, ["run", *HEADER])), *TWO)


def test_cropping_counts_from_the_first_sample_and_includes_both_ends(tmp_path):
    assert_runs(lyapsr.read(csv(tmp_path / "a.csv"), start=0.3, stop=0.7), (T[3:8], X[3:8]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "flow"}, "no column 'flow'. The columns are 0: 'time', 1: 'angle', 2: 'level'"),
        ({"columns": 3}, "no column 3"),
        ({"columns": [0, 1]}, "is the time"),
        ({"columns": [1, "angle"]}, "chosen twice"),
        ({"columns": 1.5}, "name or its position"),
        ({"columns": []}, "No column of measurements"),
        ({"time": "angle"}, "runs backwards"),
        ({"time": 0, "step": 1}, "not both"),
        ({"start": 2}, "lasts 1.1 s"),
        ({"start": -1}, "start must be"),
        ({"start": 0.5, "stop": 0.2}, "must come after"),
        ({"runs": 1}, "from 0 to 0"),
        ({"encoding": "klingon"}, "unknown"),
        ({"delimiter": "ab"}, "one character"),
        ({"time_unit": "weeks"}, "time_unit must be"),
    ],
)
def test_bad_arguments(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        lyapsr.read(csv(tmp_path / "a.csv"), **options)


@pytest.mark.parametrize(
    ("file", "options", "runs", "shape", "step"),
    [
        ("pendulum_multiarm/*.mat", {"time": "Time_id", "columns": "Y_id"}, 4, (36_668, 2), 1e-3),
        ("pendulum_multiarm/*.mat", {"columns": "Y_vad"}, 2, (18_333, 2), 1e-3),
        ("torsion_pohl/*.csv", {"columns": "Weg &b_A1 / rad"}, 1, (709, 1), 0.1),
        ("rlc/*.csv", {"columns": "V_C", "start": 2e-6}, 1, (799, 1), 2e-6),
        ("sloshing/*.mat", {"runs": [0, 2]}, 2, (4_794, 1), 0.033),
        ("flag/*.mat", {}, 21, (25_201, 1), 0.034),
    ],
)
def test_measured_records_read_unchanged(measured, file, options, runs, shape, step):
    data = lyapsr.read(measured.glob(file), **options)
    assert (len(data.x), data.samples.shape) == (runs, shape)
    assert np.isfinite(data.samples).all()
    assert np.median(np.diff(data.t[0])) == pytest.approx(step, rel=0.03)
