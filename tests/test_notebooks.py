"""The notebooks run from top to bottom, offline, in an empty folder."""

import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# The kernel is another process, which the suite's own guard does not reach.
OFFLINE = """
import sys

reached = []

def guard(event, arguments):
    if event in ("urllib.Request", "http.client.connect"):
        reached.append(arguments)
        raise OSError("a notebook tried to reach the network")

sys.addaudithook(guard)
"""


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    assert "simulated" in notebook.cells[0].source
    code = nbformat.v4.new_code_cell
    notebook.cells = [code(OFFLINE), *notebook.cells, code("assert not reached, reached")]
    kernel = AsyncKernelManager()
    kernel.kernel_spec.argv[0] = sys.executable  # whatever kernels the user has installed
    client = NotebookClient(notebook, kernel, timeout=600)
    client.execute(cwd=tmp_path, cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
