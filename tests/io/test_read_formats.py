"""Workbooks, MATLAB, NumPy and TDMS files, several files, `read`'s arguments, and measured records."""

import datetime
import io
import struct
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import xlwt
from nptdms import ChannelObject, TdmsWriter
from scipy.io import loadmat, savemat

import lyapsr
from lyapsr import InputError

T = 2 + np.arange(12) * 0.1
X = np.round(np.column_stack([np.exp(-T) * np.cos(9 * T), 20 - np.exp(-T)]), 6)
HEADER = ["time", "angle", "level"]
ROWS = np.column_stack([T, X]).tolist()


def assert_runs(data, *runs):
    assert len(data.x) == len(runs)
    for t, x, (wanted_t, wanted_x) in zip(data.t, data.x, runs, strict=True):
        np.testing.assert_allclose(t, wanted_t, rtol=0, atol=1e-9)
        np.testing.assert_array_equal(x, wanted_x)


def workbook(path, form=None, **sheets):
    """`form` is the number format of the first column."""
    is_old = path.suffix == ".xls"
    book = xlwt.Workbook() if is_old else openpyxl.Workbook()
    if not is_old:
        book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.add_sheet(title) if is_old else book.create_sheet(title)
        for i, row in enumerate(rows):
            for k, value in enumerate(row):
                own = form if k == 0 else None
                if is_old:
                    sheet.write(i, k, value, xlwt.easyxf(num_format_str=own))
                else:
                    cell = sheet.cell(i + 1, k + 1, value)
                    cell.number_format = own or cell.number_format
    book.save(path)
    return path


def save_compressed(path, variables):
    savemat(path, variables, do_compression=True)
    return path


def save_hdf5(path, variables):
    """A version 7.3 MAT file."""

    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, field in value.items():
                write(node, key, field)
        elif (
            isinstance(value, np.ndarray) and value.dtype.names
        ):  # Its fields are like cells without a class.
            node, kind = group.create_group(name), "struct"
            for key in value.dtype.names:
                del write(node, key, value[key]).attrs["MATLAB_class"]
        elif isinstance(value, str) and value:
            node, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
        elif np.size(value) == 0 or isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint64([0, 0])), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        elif (array := np.atleast_2d(value).T).dtype == object:
            node, kind = group.create_dataset(name, array.shape, h5py.ref_dtype), "cell"
            store = group.file.require_group("#refs#")
            for index, cell in np.ndenumerate(array):
                node[index] = write(store, str(len(store)), cell).ref
        else:
            node, kind = group.create_dataset(name, data=array), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def tdms(path, **groups):
    """Each group maps its channels' names to their values and properties."""
    with TdmsWriter(str(path)) as writer:
        for group, channels in groups.items():
            writer.write_segment([ChannelObject(group, name, *channel) for name, channel in channels.items()])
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
    "settings beside": [[*HEADER, None, "Rig", 2], [*ROWS[0], None, "Mass", 0.2, "kg"], *ROWS[1:]],
}


@pytest.mark.parametrize("name", ["a.XLSX", "a.xls"])
@pytest.mark.parametrize("rows", SHEETS.values(), ids=SHEETS)
def test_sheets_give_the_same_numbers(tmp_path, rows, name):
    data = lyapsr.read(workbook(tmp_path / name, notes=[["Rig", 2]], data=rows))
    assert_runs(data, (T, X))
    assert data.names == (("x1", "x2") if rows is ROWS else ("angle", "level"))


@pytest.mark.parametrize(
    "form", [lambda m: m, lambda m: m.time(), lambda m: m - datetime.datetime(2024, 1, 1)]
)
def test_dates_clock_readings_and_durations_in_a_sheet(tmp_path, form):
    moments = [datetime.datetime(2024, 1, 1, 23, 59, 59) + datetime.timedelta(seconds=t - 2) for t in T]
    rows = [[form(moment), *row[1:]] for moment, row in zip(moments, ROWS, strict=True)]
    assert_runs(lyapsr.read(workbook(tmp_path / "a.xlsx", data=[HEADER, *rows])), (T - 2, X))


@pytest.mark.parametrize("name", ["a.xlsx", "a.xls"])
@pytest.mark.parametrize(
    ("form", "first_day", "step"),
    [
        ("h:mm:ss.000", 0, 0.0025),
        ("mm:ss.0", 0.5, 1 / 48_000),
        ("[h]:mm:ss.000", 0, 0.0025),
        ("yyyy-mm-dd hh:mm:ss.000", 45_352.5, 0.0025),
        ("h:mm:ss", 45_352.5, 0.0025),
        ("h:mm:ss", 0, 3 * 3600),
        ("h:mm", 0, 10 * 86_400),
        ("yyyy-mm-dd", 9_995, 86_400),
    ],
)
def test_time_cells_give_their_stored_values(tmp_path, name, form, first_day, step):
    rows = [[first_day + i * step / 86_400, *x] for i, x in enumerate(X.tolist())]
    data = lyapsr.read(workbook(tmp_path / name, form, data=[HEADER, *rows]))
    assert_runs(data, (step * np.arange(12), X))


def test_errors_and_flags_in_an_old_workbook_are_no_numbers(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, (t, x, _) in enumerate(ROWS):
        sheet.write(i, 0, t)
        sheet.write(i, 2, i % 2 == 0)
        if i == 3:
            sheet.row(i).set_cell_error(1, "#DIV/0!")
        else:
            sheet.write(i, 1, x)
    book.save(tmp_path / "a.xls")
    assert_runs(lyapsr.read(tmp_path / "a.xls"), (np.delete(T, 3), np.delete(X[:, :1], 3, axis=0)))


def test_runs_side_by_side_under_merged_cells(tmp_path):
    rows = [[*row, None, *([row[0], -row[1], -row[2]] if i < 8 else [])] for i, row in enumerate(ROWS)]
    head = [["Cold", None, None, None, "Warm"], [*HEADER, None, *HEADER]]
    assert_runs(lyapsr.read(workbook(tmp_path / "a.xlsx", data=head + rows)), *TWO)


def test_two_sheets_of_numbers_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", cold=[HEADER, *ROWS], Warm=[HEADER, *ROWS[:6]])
    with pytest.raises(InputError, match="'cold', 'Warm'. Choose one with sheet="):
        lyapsr.read(path)
    for sheet in ("warm", 1, "1"):
        assert_runs(lyapsr.read(path, sheet=sheet), (T[:6], X[:6]))
    with pytest.raises(InputError, match="no sheet 'hot'. The sheets are 0: 'cold'"):
        lyapsr.read(path, sheet="hot")


@pytest.mark.parametrize("name", ["a.xlsx", "a.xls"])
def test_a_column_implies_its_sheet(tmp_path, name):
    spectrum = [["Frequency (Hz)", "level"], *(row[::2] for row in ROWS)]
    path = workbook(tmp_path / name, Spectrum=spectrum, Raw=[HEADER, *ROWS])
    for options in (
        {"columns": "angle"},
        {"columns": "1", "time": "time"},
        {"inputs": "level", "columns": "angle"},
    ):
        data = lyapsr.read(path, **options)
        assert_runs(data, (T, X[:, :1]))
        assert data.notes[0] == "Read the sheet 'Raw', the only one with the columns asked for."
    with pytest.raises(InputError, match="Choose one with sheet="):
        lyapsr.read(path, columns="level")


def structure_array(*elements):
    array = np.empty(len(elements), dtype=[(name, object) for name in elements[0]])
    for i, element in enumerate(elements):
        for name, value in element.items():
            array[name][i] = value
    return array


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
    "a stored rate": ({"x": X, "Fs": 10.0}, [(T - 2, X)]),
    "a stored step beside a ramp": ({"a": X[:, 0], "b": 3 * T, "Ts": 0.1}, [(T - 2, np.c_[X[:, 0], 3 * T])]),
    "parameters beside": ({"t": T, "x": X, "gains": np.arange(7.0), "A": np.eye(6)}, ONE),
    "rows with parameters": ({"runs": cells([T, X, 64.2, "cold"], [T[:8], -X[:8], 51.7, "warm"])}, TWO),
    "columns with parameters": ({"runs": cells([1.0, 2.0], [T, T[:8]], [X, -X[:8]])}, TWO),
    "a row of titles": ({"runs": cells(["t", "x"], [T, X], [T[:8], -X[:8]])}, TWO),
    "an unused row": ({"runs": cells([T, X], [T[:8], -X[:8]], [T[:0], T[:0]])}, TWO),
    "named runs": (
        {"runs": structure_array({"name": "cold", "t": T, "data": X}, {"name": "warm", "t": T, "data": -X})},
        TWINS,
    ),
    "named matrices": (
        {"runs": structure_array({"name": "cold", "data": X}, {"name": "warm", "data": -X}), "t": T},
        TWINS,
    ),
    "numbered trials": (
        {"runs": structure_array(*({"name": f"Trial {k}", "data": X[:, k]} for k in (0, 1))), "t": T},
        [(T, X[:, :1]), (T, X[:, 1:])],
    ),
    "one named signal": ({"rec": {"name": "arm", "data": X[:, 0], "fs": 10.0}}, [(T - 2, X[:, :1])]),
    "repeats of one name": (
        {"runs": structure_array(*({"name": "step", "data": x} for x in X.T)), "t": T},
        [(T, X[:, :1]), (T, X[:, 1:])],
    ),
    "a time in milliseconds": ({"x": X, "t_ms": 1000 * T}, ONE),
    "a matrix called d": ({"d": np.array(ROWS)}, ONE),
    "a rising state": ({"runs": cells([T, X[:, 1]])}, [(T, X[:, 1:])]),
}


@pytest.mark.parametrize("save", [save_compressed, save_hdf5])
@pytest.mark.parametrize(("variables", "runs"), MATLAB.values(), ids=MATLAB)
def test_matlab(tmp_path, save, variables, runs):
    assert_runs(lyapsr.read(save(tmp_path / "a.mat", variables)), *runs)


def simulink(*signals):
    return structure_array(
        *({"values": x, "dimensions": 1, "label": label, "blockName": block} for x, label, block in signals)
    )


def dspace(times, *channels):
    fields = ("Name", "Path", "Unit", "Data")
    return {
        "X": structure_array(*({"Name": "", "Unit": "ms", "Data": 1000 * t} for t in times)),
        "Y": structure_array(*(dict(zip(fields, channel, strict=True)) for channel in channels)),
    }


ANGLE, LEVEL = X.T
SIGNALS = simulink((ANGLE, "<angle>", "rig/Out1"), (LEVEL, "", "rig/level"))
CHANNEL_LISTS = {
    "Simulink": ({"scope": {"time": T, "signals": SIGNALS}}, ("angle", "level")),
    "Simulink beside tout": ({"yout": {"time": T[:0], "signals": SIGNALS}, "tout": T}, ("angle", "level")),
    "a Simulink vector": ({"scope": {"time": T, "signals": simulink((X, "x", ""))}}, ("x[0]", "x[1]")),
    "dSPACE": (
        {"rec": dspace([T], ("angle", "", "rad", ANGLE), ("Dead time", "", "s", LEVEL))},
        ("angle (rad)", "Dead time (s)"),
    ),
    "dSPACE with equal names": (
        {"rec": dspace([T], ("Out1", "Root/arm", "", ANGLE), ("Out1", "Root/tank", "", LEVEL))},
        ("arm Out1", "tank Out1"),
    ),
    "a time in each channel": (
        {
            "log": structure_array(
                *({"name": n, "unit": "V", "t": T, "data": x} for n, x in [("a", ANGLE), ("b", LEVEL)])
            )
        },
        ("a (V)", "b (V)"),
    ),
}


@pytest.mark.parametrize("save", [save_compressed, save_hdf5])
@pytest.mark.parametrize(("variables", "labels"), CHANNEL_LISTS.values(), ids=CHANNEL_LISTS)
def test_a_structure_array_of_channels_gives_named_columns(tmp_path, save, variables, labels):
    data = lyapsr.read(path := save(tmp_path / "a.mat", variables))
    assert_runs(data, *ONE)
    assert data.labels == labels
    driven = lyapsr.read(path, columns=labels[1], inputs=labels[0])
    assert_runs(driven, (T, X[:, 1:]))
    np.testing.assert_array_equal(driven.u[0], X[:, :1])


def test_lists_of_the_same_channels_are_runs(tmp_path):
    runs = [{"time": t, "signals": simulink((x[:, 0], "a", ""), (x[:, 1], "b", ""))} for t, x in TWO]
    data = lyapsr.read(save_compressed(tmp_path / "a.mat", {"out": structure_array(*runs)}))
    assert_runs(data, *TWO)
    assert data.names == ("a", "b")


def test_channels_answer_to_their_paths_and_take_the_times_of_their_rate(tmp_path):
    channels = ("angle", "", "rad", ANGLE), ("level", "", "m", LEVEL[::2])
    path = save_compressed(tmp_path / "a.mat", {"rec": dspace([T, T[::2]], *channels)})
    for options in ({"columns": "level"}, {"time": "rec.X.Data", "columns": "rec.Y.Data[1]"}):
        assert_runs(lyapsr.read(path, **options), (T[::2], X[::2, 1:]))
    with pytest.raises(InputError, match="differ in length"):
        lyapsr.read(path, columns="angle", inputs="level")


def test_matlab_version_4(tmp_path):
    savemat(tmp_path / "a.mat", {"t": T, "x": X}, format="4")
    assert_runs(lyapsr.read(tmp_path / "a.mat"), *ONE)


def matlab_object(name, kind):
    """An object as MATLAB stores it: no shape, three names, and a pointer into its own storage."""

    def element(code, content):
        return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)

    pointer = io.BytesIO()
    savemat(pointer, {"p": np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]).T})
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + pointer.getvalue()[128:])


def test_matlab_objects_are_left_out_by_name(tmp_path):
    objects = {"operator": "string", "started": "datetime", "results": "table"}
    stored = b"".join(matlab_object(*pair) for pair in objects.items())
    old = save_compressed(tmp_path / "old.mat", {"t": T, "x": X})
    old.write_bytes(old.read_bytes() + stored)
    new = save_hdf5(tmp_path / "new.mat", {"t": T, "x": X} | dict.fromkeys(objects, np.arange(12)))
    with h5py.File(new, "r+") as file:
        for name, kind in objects.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    for path in (old, new):
        data = lyapsr.read(path)
        assert_runs(data, *ONE)
        assert all(repr(name) in data.notes[0] for name in objects)
    old.write_bytes(old.read_bytes()[:128] + stored)
    with pytest.raises(InputError, match="MATLAB table.*save its columns as arrays"):
        lyapsr.read(old)


WAVEFORM = {"wf_increment": 0.1, "wf_start_offset": 2.0, "unit_string": "V"}


def test_tdms_waveforms(tmp_path):
    def channels(x):
        return {"a": (x[:, 0].copy(), WAVEFORM), "b": (x[:, 1].copy(), WAVEFORM)}

    path = tdms(tmp_path / "a.tdms", cold=channels(X), warm=channels(-X[:8]), rig={"gain": (T[:1],)})
    data = lyapsr.read(path)
    assert_runs(data, *TWO)
    assert data.labels == ("a (V)", "b (V)")
    assert_runs(lyapsr.read(path, sheet="warm"), TWO[1])
    path = tdms(tmp_path / "b.tdms", cold=channels(X))
    path.write_bytes(path.read_bytes()[:-16])
    assert any("breaks off" in note for note in lyapsr.read(path).notes)


def test_tdms_with_a_channel_of_times(tmp_path):
    stamps = np.datetime64("2024-03-01") + np.arange(12) * np.timedelta64(125_000, "us")
    for times, seconds in [(T, T), (stamps, np.arange(12) / 8)]:
        path = tdms(tmp_path / "a.tdms", log={"Time": (times,), "a": (X[:, 0].copy(),)})
        assert_runs(lyapsr.read(path), (seconds, X[:, :1]))


@pytest.mark.parametrize("other", [{"wf_increment": 0.5}, {"wf_start_time": np.datetime64("2024-03-02")}])
def test_tdms_channels_that_were_sampled_apart_need_a_choice(tmp_path, other):
    own = WAVEFORM | {"wf_start_time": np.datetime64("2024-03-01")}
    path = tdms(tmp_path / "a.tdms", log={"a": (X[:, 0].copy(), own), "b": (X[:, 1].copy(), own | other)})
    with pytest.raises(InputError, match="'a', 'b' were sampled at different times"):
        lyapsr.read(path)
    assert_runs(lyapsr.read(path, columns="a"), (T, X[:, :1]))


@pytest.mark.parametrize("library", ["h5py", "nptdms", "xlrd"])
def test_a_missing_library_is_named_with_its_remedy(tmp_path, monkeypatch, library):
    files = {
        "h5py": save_hdf5(tmp_path / "a.mat", {"t": T, "x": X}),
        "nptdms": tdms(tmp_path / "a.tdms", log={"a": (T, WAVEFORM)}),
        "xlrd": workbook(tmp_path / "a.xls", data=ROWS),
    }
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"pip install {library}"):
        lyapsr.read(files[library])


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
    hdf5 = save_hdf5(tmp_path / "new.mat", {"t": T, "x": X})
    for path in (tmp_path / "a.mat", hdf5, tmp_path / "a.npy", workbook(tmp_path / "a.xlsx", data=ROWS)):
        path.write_bytes(path.read_bytes()[:-60])
        with pytest.raises(InputError, match="is damaged"):
            lyapsr.read(path)
    with pytest.raises(InputError, match="does not exist"):
        lyapsr.read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        lyapsr.read(tmp_path)


def test_sizes_past_the_limit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("lyapsr.io.reading.table.MAX_FILE_BYTES", 300)
    with pytest.raises(InputError, match="reads up to 300"):
        lyapsr.read(csv(tmp_path / "a.csv", ROWS * 2))
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", bytes(5000))
    with pytest.raises(InputError, match="unpacks to 5,000 bytes"):
        lyapsr.read(tmp_path / "a.npz")
    with pytest.raises(InputError, match="unpacks to 8,000 bytes"):
        lyapsr.read(save_compressed(tmp_path / "a.mat", {"x": np.zeros(1000)}))


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "two.npz", "fields.npy"])
def test_small_integers_count_as_the_floats_that_they_become(tmp_path, monkeypatch, name):
    values = np.arange(1000).astype(np.int8)
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", x=values)
    np.savez(tmp_path / "two.npz", x=values[:500], y=values[500:])
    np.save(tmp_path / "fields.npy", values.view([("x", "i1"), ("y", "i1")]))
    monkeypatch.setattr("lyapsr.io.reading.table.MAX_FILE_BYTES", 8000)
    assert lyapsr.read(tmp_path / name, step=1).x[0].size == 1000
    monkeypatch.setattr("lyapsr.io.reading.table.MAX_FILE_BYTES", 7999)
    with pytest.raises(InputError, match="unpacks to 8,000 bytes"):
        lyapsr.read(tmp_path / name, step=1)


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


@pytest.mark.parametrize(
    ("first", "second", "factor"),
    [
        ("y (V)", "y (mV)", 1000),
        ("y [kPa]", "y [Pa]", 1000),
        ("y / mm/s", "y / m/sec", 0.001),
        ("y (Volt)", "y (µV)", 1e6),
        ("y_V", "y_mV", 1000),
        ("y (°C)", "y (degC)", 1),
        ("y (RPM)", "y (rpm)", 1),
        ("y (left)", "y (right)", 1),
        ("y (V)", "y", 1),
    ],
)
def test_later_runs_take_the_units_of_the_first(tmp_path, first, second, factor):
    files = [
        csv(tmp_path / "a.csv", np.c_[T, ANGLE, LEVEL], ["t", "x", first]),
        csv(tmp_path / "b.csv", np.c_[T, ANGLE, factor * LEVEL], ["t", "x", second]),
    ]
    np.testing.assert_allclose(lyapsr.read(files, columns=[1, 2]).x, [X, X])
    driven = lyapsr.read(files, inputs=2)
    np.testing.assert_allclose(driven.u, [X[:, 1:], X[:, 1:]])
    assert any("Converted" in note for note in driven.notes) == (factor != 1)


def test_units_are_converted_in_guessed_columns_in_cells_and_side_by_side(tmp_path):
    volts = csv(tmp_path / "a.csv", np.c_[T, LEVEL], ["t", "y (V)"])
    millivolts = csv(tmp_path / "b.csv", np.c_[1000 * LEVEL, T], ["y (mV)", "t"])
    in_cells = csv(tmp_path / "c.csv", [[t, f"{1000 * y} mV"] for t, _, y in ROWS], ["t", "y"])
    beside = csv(tmp_path / "d.csv", np.c_[T, LEVEL, 1000 * LEVEL], ["t", "Run 1: y (V)", "Run 2: y (mV)"])
    for data in (
        lyapsr.read([volts, millivolts]),
        lyapsr.read([volts, in_cells], columns="y"),
        lyapsr.read(beside),
    ):
        np.testing.assert_allclose(data.x, [X[:, 1:], X[:, 1:]])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (["t", "y (°C)"], ["t", "y (K)"], "is in 'K', but .*a.csv is in '°C'"),
        (["t", "y (bar)"], ["t", "y (psi)"], "is in 'psi', but .* is in 'bar'"),
        (["t", "y (mV)"], ["t", "y (MV)"], "is in 'MV', but .* is in 'mV'"),
        (["Year", "y"], ["Month", "y"], "a.csv have the unit 'year', and those of .*b.csv 'month'"),
    ],
)
def test_runs_in_units_that_do_not_convert_are_refused_by_name(tmp_path, first, second, message):
    files = [
        csv(tmp_path / name, np.c_[T, LEVEL], header)
        for name, header in [("a.csv", first), ("b.csv", second)]
    ]
    with pytest.raises(InputError, match=message):
        lyapsr.read(files, columns="y")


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
        ("two_mode_beam/*.mat", {}, 12, (188_628, 1), 1.953e-4),
        ("cascaded_tanks/*.csv", {"columns": "yEst"}, 1, (1_024, 1), 4),
        ("battery/*.csv", {"columns": "Voltage", "stop": 59}, 1, (60, 1), 1),
        ("flag/*.mat", {}, 21, (25_201, 1), 0.034),
    ],
)
def test_measured_records_read_unchanged(measured, file, options, runs, shape, step):
    data = lyapsr.read(measured.glob(file), **options)
    assert (len(data.x), data.samples.shape) == (runs, shape)
    assert np.isfinite(data.samples).all()
    assert np.median(np.diff(data.t[0])) == pytest.approx(step, rel=0.03)


def test_the_measured_beam_gives_the_values_in_its_cells(measured):
    [path] = measured.glob("two_mode_beam/*.mat")
    assert_runs(lyapsr.read(path), *((t[0], x.T) for t, x, *_ in loadmat(path)["xData"]))
