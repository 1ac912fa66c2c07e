"""One small record, and ways to write it out, for the tests of reading text."""

import numpy as np

import lyapsr

T = np.arange(12) * 0.25
X = np.round(np.column_stack([1500.5 * np.exp(-T) * np.cos(3 * T), 20.5 + 5 * np.exp(-T)]), 4)
HEADER = ["Time (s)", "Angle (°)", "Température"]
ROWS = [[str(value) for value in (t, *x)] for t, x in zip(T, X, strict=True)]


def text(rows=ROWS, header=HEADER, sep=",", number=str):
    lines = [header] * (header is not None) + [[number(cell) for cell in row] for row in rows]
    return "".join(sep.join(line) + "\n" for line in lines)


def comma(cell):
    return cell.replace(".", ",")


def with_times(times, header="Time", sep=","):
    return text([[time, *row[1:]] for time, row in zip(times, ROWS, strict=True)], [header, "a", "b"], sep)


def with_cell(row, column, cell):
    rows = [list(cells) for cells in ROWS]
    rows[row][column] = cell
    return rows


def inserted(line, at=4, into=None):
    lines = (into or CLEAN).splitlines(keepends=True)
    return "".join([*lines[:at], line, *lines[at:]])


def read_as_file(folder, content, **options):
    path = folder / "record.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return lyapsr.read(path, **options)


def assert_same(data, t=T, x=X):
    assert len(data.x) == 1
    np.testing.assert_allclose(data.t[0], t, rtol=1e-12, atol=1e-12)
    np.testing.assert_array_equal(data.x[0], x)


CLEAN = text()
