"""Run notebooks and store their outputs in place: `python notebooks/refresh.py [NOTEBOOK ...]`."""

import os
import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
# Where a warning was raised, as in "/some/folder/file.py:12: SomeWarning".
WARNING_PATH = re.compile(r"^(?:/|[A-Z]:\\)\S*[/\\](?=[^/\\\s]+:\d+: )", re.MULTILINE)


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, kernel_name="python3", coalesce_streams=True, store_widget_state=False)
    client.execute(cwd=path.parent, env={**os.environ, "TQDM_DISABLE": "1"})
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata = {key: value for key, value in cell.metadata.items() if key == "tags"}
        for output in cell.get("outputs", ()):
            # Without its kernel a widget shows as an error. Its plain text says to run the notebook.
            output.get("data", {}).pop(WIDGET_VIEW, None)
            if "text" in output:
                output.text = WARNING_PATH.sub("", output.text)
    nbformat.write(nbformat.from_dict(notebook), path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        began = time.monotonic()
        refresh(Path(name).resolve())
        print(f"{Path(name).name}: {time.monotonic() - began:.0f} s")
