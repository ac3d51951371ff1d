"""All the code that readers are shown runs. The examples assert their own results."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
# How a failed solve shows in a printed solution, or in jaxlm's row of a table.
FAILURE = r"stalled|step limit|non finite|invalid data|jaxlm.*\| 0(\.0)?%"


def files(*patterns, skip=()):
    paths = sorted(p for pattern in patterns for p in ROOT.glob(pattern) if p.stem not in skip)
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(ROOT)))


def python(*arguments, cwd, **settings):
    # Nearly all of the time goes on compiling, and none of it is measured.
    environment = os.environ | {"JAXLM_QUICK": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    result = subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=environment | settings,
        text=True,
        capture_output=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


# The gallery's blocks have a title. They include the examples, which run on their own below.
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python\n" in page.read_text()
]


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_code_blocks(path, tmp_path):
    blocks = re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE)
    printed = python("-c", "\n".join(blocks), cwd=tmp_path)
    assert bool(re.search(FAILURE, printed)) == (path.name == "failures.md"), printed


@files("examples/*.py", skip=["pictures", "quickstart", "several_hosts"])
def test_examples(path, tmp_path):
    python(path, cwd=tmp_path)
    assert (tmp_path / "figures" / f"{path.stem}.png").exists()


def test_the_manual_includes_the_example_of_each_picture():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    included = re.findall(r'^--8<-- "(.*)"$', pages, re.MULTILINE)
    pictures = ROOT.glob("docs/pictures/*.png")
    assert sorted(included) == sorted(f"examples/{picture.stem}.py" for picture in pictures)


def test_quickstart(tmp_path):
    assert "100.0% of 4096" in python(ROOT / "examples" / "quickstart.py", cwd=tmp_path)


HELPERS = [
    "common",
    "peers",
    "cases",
    "minpack",
    "nist",
    "timing",
    "robustness",
    "search",
    "size",
    "launches",
    "gpu",
    "gpu_jobs",
]


def prints_tables(path, tmp_path):
    printed = python(path, "--quick", cwd=tmp_path)
    assert "|---|" in printed and not re.search(FAILURE, printed), printed


@files("examples/papers/*.py", skip=HELPERS)
def test_the_papers_tables(path, tmp_path):
    prints_tables(path, tmp_path)


@files("benchmarks/*.py", skip=HELPERS)
def test_benchmarks(path, tmp_path):
    prints_tables(path, tmp_path)


@files("notebooks/*.ipynb")
def test_notebooks(path, tmp_path):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert not any(cell["outputs"] for cell in cells)
    code = "\n".join("".join(cell["source"]) for cell in cells)
    printed = python("-c", code, cwd=tmp_path, JAXLM_SOURCE=str(ROOT))
    assert printed and not re.search(FAILURE, printed), printed
