"""The manual's examples and the notebooks run. `.ci/run` includes these."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hmmcr

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    """Blocks marked `py` need outside files or long runs, and are not run."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem
)
def test_the_examples_on_a_page_run(page, tmp_path):
    script = tmp_path / "examples.py"
    script.write_text("\n".join(examples(page)))
    environment = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs_at_reduced_size(path, tmp_path, monkeypatch, request):
    import nbclient
    import nbformat

    if "HMMCR_DATA" in path.read_text():
        monkeypatch.setenv("HMMCR_DATA", str(request.getfixturevalue("data_dir").resolve()))
    monkeypatch.setenv("HMMCR_QUICK", "1")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=900)
    assert any(cell.get("outputs") for cell in notebook.cells)


def test_the_api_page_has_every_public_name():
    listed = re.findall(
        r"^::: hmmcr\.(?:\w+\.)*(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE
    )
    assert set(hmmcr.__all__) == set(listed)
    assert all(hasattr(hmmcr, name) for name in hmmcr.__all__)
