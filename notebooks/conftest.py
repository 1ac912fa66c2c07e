"""How nbval compares the notebooks: `pytest --nbval notebooks`."""

import functools
import os

import pytest
from nbval.plugin import IPyNbFile

# A progress bar holds nothing but timings.
os.environ["TQDM_DISABLE"] = "1"

# This gives a notebook no names, and its own folder. Its studies start no further processes, since the other
# cores are busy with other tests. Garbage is collected as seldom as in tests/conftest.py.
FRESH_START = """
import gc, os
gc.set_threshold(50_000)
os.chdir({folder!r})
os.environ["LOKY_MAX_CPU_COUNT"] = "1"
%reset -f
"""
kernels = []


class NotebookInSharedKernel(IPyNbFile):
    """Notebooks take turns in one kernel, as importing for each anew takes as long as most of them run."""

    def setup(self):
        if kernels and kernels[-1].is_alive():
            self.kernel = kernels[-1]
        else:
            super().setup()
            kernels.append(self.kernel)
        request = self.kernel.execute_cell_input(FRESH_START.format(folder=str(self.path.parent)))
        self.kernel.await_reply(request)
        self.kernel.await_idle(request, timeout=None)

    def teardown(self):
        """The kernel is left running for the next notebook."""


@pytest.hookimpl(wrapper=True)
def pytest_collect_file(file_path, parent):
    collectors = yield
    return [
        NotebookInSharedKernel.from_parent(parent, path=file_path) if isinstance(each, IPyNbFile) else each
        for each in collectors
    ]


def pytest_unconfigure():
    for kernel in kernels:
        if kernel.is_alive():
            kernel.stop()


@functools.cache
def gurobi_is_usable():
    try:
        import gurobipy

        gurobipy.Env(params={"OutputFlag": 0}).dispose()
    except Exception:
        return False
    return True


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    # Not whichever kernel happens to be registered as "python3".
    config.option.nbval_current_env = True
    for item in items:
        if item.path.suffix == ".ipynb":
            # The plain text of a table is compared. Its markup changes with pandas' version.
            item.parent.skip_compare = {*item.parent.skip_compare, "text/html"}
            # Such a cell still runs, with its asserts, but it prints why MIOSR is absent.
            if "uses-gurobi" in item.cell.metadata.get("tags", ()) and not gurobi_is_usable():
                item.options["check"] = False
