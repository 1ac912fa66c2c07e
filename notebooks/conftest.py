"""How nbval compares the notebooks: `pytest --nbval notebooks`."""

import functools
import os

import pytest

# A progress bar holds nothing but timings.
os.environ["TQDM_DISABLE"] = "1"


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
