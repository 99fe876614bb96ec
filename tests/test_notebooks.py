import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def assert_clean(cells):
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if output["output_type"] == "error"]
    assert not [output for output in outputs if "Warning" in "".join(output.get("text", ""))]


@each_notebook
def test_saved_with_small_clean_outputs(path):
    assert_clean(json.loads(path.read_text(encoding="utf-8"))["cells"])
    assert path.stat().st_size < 500_000


@pytest.mark.scheduled
@each_notebook
@pytest.mark.optimised
def test_runs(path, tmp_path):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.read(path, 4)
    client = nbclient.NotebookClient(notebook, timeout=600)
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    client.execute(cwd=tmp_path, env=environment | {"PYTHONPATH": str(ROOT)})
    assert_clean(notebook.cells)
