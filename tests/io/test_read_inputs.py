"""`read(inputs=...)`, in each format and with each of the reader's other options."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from small_record import CLEAN, T, X, assert_same, read_as_file, text, with_cell

import lyapsr
from lyapsr import InputError

Y, U = X[:, :1], X[:, 1:]


def assert_driven(data, t=T, y=Y, u=U):
    assert_same(data, t, y)
    np.testing.assert_array_equal(data.u[0], u)


def write_tdms(path):
    nptdms = pytest.importorskip("nptdms")
    timing = {"wf_increment": 0.25, "wf_start_offset": 0.0}
    with nptdms.TdmsWriter(path) as file:
        file.write_segment(
            [nptdms.ChannelObject("g", n, x, timing) for n, x in zip("yq", X.T.copy(), strict=True)]
        )


WRITERS = {
    "csv": lambda path: pd.DataFrame({"t": T, "q": X[:, 1], "y": X[:, 0]}).to_csv(path, index=False),
    "xlsx": lambda path: pd.DataFrame({"t": T, "q": X[:, 1], "y": X[:, 0]}).to_excel(path, index=False),
    "mat": lambda path: savemat(path, {"t": T, "q": U, "y": Y}),
    "npz": lambda path: np.savez(path, t=T, q=U, y=Y),
    "tdms": write_tdms,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_an_input_is_no_state_in_any_format(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"record.{suffix}")
    for columns in (None, "y"):
        assert_driven(data := lyapsr.read(path, columns=columns, inputs="Q"))
        assert (data.names, data.input_names) == (("y",), ("q",))


IS_ON = np.arange(12) % 4 < 2


@pytest.mark.parametrize(
    ("on", "off"), [("True", "False"), ("ON", "OFF"), ("WAHR", "FALSCH"), ("open", "closed")]
)
def test_words_for_on_and_off_are_an_input_of_ones_and_zeros(tmp_path, on, off):
    content = text(zip(T, Y.flat, np.where(IS_ON, on, off), strict=True), ["t", "y", "valve"])
    assert_driven(data := read_as_file(tmp_path, content, inputs="valve"), u=IS_ON[:, None])
    assert data.notes == (f"In column 'valve', read {on.lower()!r} as 1 and {off.lower()!r} as 0.",)
    assert read_as_file(tmp_path, content).names == ("y",)
    with pytest.raises(InputError, match="'half' in column 'valve', line 4"):
        read_as_file(tmp_path, content.replace(off, "half", 1), inputs="valve")


def test_booleans_in_binary_files_are_an_input(tmp_path):
    columns = {"t": T, "y": Y.ravel(), "valve": IS_ON}
    pd.DataFrame(columns).to_excel(tmp_path / "a.xlsx", index=False)
    np.savez(tmp_path / "a.npz", **columns)
    savemat(tmp_path / "a.mat", columns)
    for path in tmp_path.iterdir():
        assert_driven(lyapsr.read(path, inputs="valve"), u=IS_ON[:, None])


@pytest.mark.parametrize("key", ["température", 2, -1, "2", ["Température"]])
def test_inputs_are_chosen_as_columns_are(tmp_path, key):
    assert_driven(data := read_as_file(tmp_path, CLEAN, inputs=key))
    assert (data.labels, data.input_labels) == (("Angle (°)",), ("Température",))


def test_an_unnamed_ramp_is_no_clock(tmp_path):
    np.save(tmp_path / "a.npy", np.column_stack([3 * T, Y, T]))
    assert_driven(data := lyapsr.read(tmp_path / "a.npy", inputs=0), u=3 * T[:, None])
    assert (data.names, data.input_names) == (("x1",), ("u",))


def test_arrays_of_inputs_and_inputs_within_an_array(tmp_path):
    np.savez(path := tmp_path / "a.npz", t=T, x=X, w=X[::-1])
    assert_driven(data := lyapsr.read(path, inputs="w"), y=X, u=X[::-1])
    assert data.input_names == ("w1", "w2")
    assert_driven(lyapsr.read(path, columns="x", inputs="x[1]"))


def test_a_state_and_an_input_never_share_a_name(tmp_path):
    data = read_as_file(tmp_path, text(header=["t", "V (out)", "V (in)"]), inputs="V (in)")
    assert (data.names, data.input_names) == (("V",), ("V_2",))


def test_gaps_and_a_crop_keep_the_inputs_in_step(tmp_path):
    rows = with_cell(3, 1, "")
    rows[5][2], rows[7][1:] = "-9999", ["", ""]
    y, u, kept = Y.copy(), U.copy(), [2, 3, 4, 5, 6, 8, 9, 10]
    y[3] = u[5] = np.nan
    data = read_as_file(tmp_path, text(rows), inputs=2, start=0.5, stop=2.5, missing=-9999)
    assert_driven(data, T[kept], y[kept], u[kept])


def test_runs_in_files_below_each_other_and_side_by_side(tmp_path):
    def write(name, header, *columns):
        np.savetxt(tmp_path / name, np.column_stack(columns), delimiter=",", header=header, comments="")
        return tmp_path / name

    files = [write("a.csv", "t,y,q", T, Y, U), write("b.csv", "q,t,y", 2 * U, T, -Y)]
    below = write("c.csv", "t,y,q", [*T, *T], np.vstack([Y, -Y]), np.vstack([U, 2 * U]))
    beside = write("d.csv", "Time,y,q,Time,y,q", T, Y, U, T, -Y, 2 * U)
    for source in (files, below, beside):
        assert_driven(lyapsr.read(source, inputs="q", runs=1), y=-Y, u=2 * U)
    assert_driven(lyapsr.read(beside, inputs=5), y=-Y, u=2 * U)
    shared = write("e.csv", "Time,q,Trial 1,Trial 2", T, U, Y, -Y)
    assert_driven(lyapsr.read(shared, inputs="q", runs=1), y=-Y)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"inputs": "pump"}, "no column 'pump'. The columns are 0"),
        (CLEAN, {"inputs": 0}, "is the time, and cannot be an input"),
        (CLEAN, {"inputs": [2, 2]}, "chosen twice"),
        (CLEAN, {"inputs": 2, "columns": [1, 2]}, "in both columns= and inputs="),
        (CLEAN, {"inputs": [1, 2]}, "No column of measurements"),
        (CLEAN, {"inputs": 1.5}, "by its name or its position"),
        (text(with_cell(4, 2, "on")), {"inputs": 2}, "'on'"),
        (
            "t,y,q\n0,9,1\n" + "".join(f"{t},{1 / t},\n" for t in range(1, 9)),
            {"inputs": 2, "start": 1},
            "no value",
        ),
    ],
)
def test_bad_inputs(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        read_as_file(tmp_path, content, **options)


def test_measured_records(measured):
    heater = lyapsr.read(next((measured / "heater").glob("*.csv")), columns="T1", inputs="Q1")
    assert (heater.x[0][0, 0], heater.u[0][1, 0], heater.t[0][1]) == (23.48, 51, 1.01)
    tanks = lyapsr.read(measured / "cascaded_tanks/dataBenchmark.csv", columns="yEst", inputs="uEst")
    assert (tanks.u[0].shape, tanks.t[0][1]) == ((1024, 1), 4)
    drives = measured / "electric_drives/DATAUNIF.csv"
    with pytest.raises(InputError, match="step="):
        lyapsr.read(drives, columns="z11", inputs="u11")
    assert lyapsr.read(drives, columns="z11", inputs="u11", step=0.02, stop=7.98).u[0].shape == (400, 1)
    step = 1 / 610.35
    box = lyapsr.read(
        measured / "silverbox/SNLS80mV.mat", None, None, 40650 * step, 105711 * step, inputs="V1", step=step
    )
    assert (box.names, box.u[0].shape) == (("V2",), (65062, 1))
