"""Real JupyterLab on loopback, driven in Chromium."""

import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
PATIENCE = 300
# Nothing but this machine is ever contacted.
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
SETTINGS = {
    "@jupyterlab/apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "@jupyterlab/notebook-extension/tracker": {"windowingMode": "none"},
}


def unavailable(reason):
    if os.environ.get("LYAPSR_REQUIRE_BROWSER") == "1":
        pytest.fail(f"LYAPSR_REQUIRE_BROWSER=1, but {reason}")
    pytest.skip(reason)


@pytest.fixture(scope="session")
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        unavailable("no Chromium is on PATH")
    try:
        from playwright.sync_api import expect, sync_playwright
    except ImportError:
        unavailable("Playwright is not installed")
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)
        yield browser
        browser.close()


class Server:
    """A JupyterLab of its own: its settings, its kernel and its copies of the notebooks are temporary."""

    def __init__(self, home):
        self.root, self.token = home / "notebooks", secrets.token_hex(16)
        shutil.copytree(
            NOTEBOOKS, self.root, ignore=shutil.ignore_patterns(".*", "__pycache__", "lyapsr-uploads")
        )
        for plugin, values in SETTINGS.items():
            path = home / "settings" / f"{plugin}.jupyterlab-settings"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(values))
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        folders = {
            "JUPYTER_CONFIG_DIR": "config",
            "JUPYTER_DATA_DIR": "data",
            "JUPYTER_RUNTIME_DIR": "runtime",
            "JUPYTERLAB_SETTINGS_DIR": "settings",
            "JUPYTERLAB_WORKSPACES_DIR": "workspaces",
            "IPYTHONDIR": "ipython",
        }
        options = {
            "ServerApp.ip": "127.0.0.1",
            "ServerApp.port": port,
            "ServerApp.port_retries": 0,
            "ServerApp.root_dir": self.root,
            "ServerApp.allow_root": True,
            "LabApp.open_browser": False,
            "LabApp.expose_app_in_browser": True,
            "LabApp.extension_manager": "readonly",
            "LabApp.check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
        }
        # Its kernels are those of a reader who has no Gurobi.
        (home / "hidden").mkdir()
        (home / "hidden" / "gurobipy.py").write_text("raise ModuleNotFoundError(name='gurobipy')")
        self.log = home / "server.log"
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "jupyterlab",
                    *(f"--{name}={value}" for name, value in options.items()),
                ],
                env={
                    **os.environ,
                    "JUPYTER_TOKEN": self.token,
                    # The lyapsr of this checkout, whichever is installed.
                    "PYTHONPATH": os.pathsep.join(map(str, [home / "hidden", NOTEBOOKS.parent])),
                    **{k: str(home / v) for k, v in folders.items()},
                },
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def wait_until_up(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline and self.process.poll() is None:
            try:
                return opener.open(f"{self.url}/api", timeout=5).close()
            except OSError:
                time.sleep(0.3)
        return pytest.fail(f"JupyterLab did not start:\n{self.log.read_text()}")


class Lab:
    """The page, and what a person does on it. `root` is the folder that JupyterLab serves."""

    def __init__(self, page, root):
        from playwright.sync_api import expect

        self.page, self.root, self.expect = page, root, expect
        self.panel = page.locator(".lyapsr-panel").last
        self.status = self.panel.locator(".lyapsr-status")
        self.result = self.panel.locator(".lyapsr-result")

    def command(self, name, arguments=None):
        script = "async ([name, args]) => { await window.jupyterapp.commands.execute(name, args); }"
        self.page.evaluate(script, [name, arguments or {}])

    def open(self, name):
        self.command("docmanager:open", {"path": name})
        kernel = "window.jupyterapp.shell.currentWidget?.sessionContext?.session?.kernel"
        self.page.wait_for_function(
            f"{kernel}?.status === 'idle' && {kernel}.connectionStatus === 'connected'"
        )

    def open_empty(self, name):
        notebook = nbformat.v4.new_notebook()
        notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
        nbformat.write(notebook, self.root / name)
        self.open(name)

    def write_cells(self, sources):
        """Replace all cells of the open notebook by these code cells."""
        script = """sources => {
            const notebook = window.jupyterapp.shell.currentWidget.model.sharedModel;
            const old = notebook.cells.length;
            notebook.insertCells(old, sources.map(source => ({cell_type: "code", source, metadata: {}})));
            notebook.deleteCellRange(0, old);
        }"""
        self.page.evaluate(script, sources)

    def run_all(self):
        """Run every cell of the open notebook, and require that each ran and none raised."""
        self.command("notebook:clear-all-cell-outputs")
        self.command("notebook:run-all-cells")
        cells = self.page.evaluate("window.jupyterapp.shell.currentWidget.model.toJSON().cells")
        code = [cell for cell in cells if cell["cell_type"] == "code" and cell["source"]]
        errors = [output for cell in code for output in cell["outputs"] if output["output_type"] == "error"]
        assert not errors, "\n".join(errors[0]["traceback"])
        assert all(cell["execution_count"] for cell in code)

    def execute(self, source):
        """Run code in the open notebook's kernel, as a further cell would. It must not raise."""
        script = """async code => {
            const kernel = window.jupyterapp.shell.currentWidget.sessionContext.session.kernel;
            return (await kernel.requestExecute({code}).done).content;
        }"""
        reply = self.page.evaluate(script, source)
        assert reply["status"] == "ok", reply

    def control(self, label):
        name = self.page.locator(".widget-label", has_text=re.compile(f"^{re.escape(label)}$"))
        return self.panel.locator(".widget-inline-hbox", has=name)

    def choose(self, label, option):
        self.control(label).locator("select").select_option(label=option)

    def type(self, label, text):
        """Replace a field's text, and leave the field."""
        field = self.control(label).locator("input, textarea")
        field.fill(text)
        field.blur()

    def slide(self, label, notches):
        """Move a slider's last handle with the arrow keys."""
        for _ in range(abs(notches)):
            self.control(label).locator(".noUi-handle").last.press(
                "ArrowRight" if notches > 0 else "ArrowLeft"
            )

    def press(self, button):
        self.panel.get_by_role("button", name=button).click()

    def select(self, label, *options):
        """Choose these entries of a list."""
        self.control(label).locator("select").select_option(label=list(options))

    def unfold(self, title):
        self.panel.get_by_text(title, exact=True).click()

    def upload(self, path, button="Upload a file"):
        with self.page.expect_file_chooser() as chooser:
            self.press(button)
        chooser.value.set_files(path)

    def download(self, link, folder):
        """Click a link of the result, and return the path of the file that arrives."""
        with self.page.expect_download() as download:
            self.result.get_by_role("link", name=link).click()
        path = folder / download.value.suggested_filename
        download.value.save_as(path)
        return path

    def settled(self):
        """Wait for the solve to end, and require that it gave a result."""
        self.expect(self.status).to_have_text(re.compile("^(Done|No result)"))
        assert not self.panel.get_by_role("alert").all_inner_texts()

    def close_notebooks(self):
        self.page.evaluate(
            """async () => {
                const app = window.jupyterapp;
                await app.serviceManager.sessions.shutdownAll();
                for (const widget of [...app.shell.widgets("main")]) if (widget.context) widget.dispose();
            }"""
        )


@pytest.fixture(scope="session")
def jupyterlab(chromium, tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("lab"))
    try:
        server.wait_until_up()
        page = chromium.new_page(viewport={"width": 1280, "height": 1000})
        page.set_default_timeout(PATIENCE * 1000)
        page.goto(f"{server.url}/lab?token={server.token}")
        page.wait_for_function("window.jupyterapp !== undefined")
        page.evaluate("async () => { await window.jupyterapp.restored; }")
        yield Lab(page, server.root)
        page.close()
    finally:
        server.process.terminate()
        server.process.wait(PATIENCE)


@pytest.fixture
def lab(jupyterlab):
    """JupyterLab with no notebook open. One page serves all tests, as loading it takes longest."""
    yield jupyterlab
    jupyterlab.close_notebooks()
