"""Every Python block in the README, the docs and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re

import matplotlib.pyplot as plt
import pytest
from support import ROOT

import fastreg as fr

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = ["fastreg"] + [
    module.name
    for module in pkgutil.walk_packages(fr.__path__, "fastreg.")
    if "_core" not in module.name and "_ranks" not in module.name
]


def blocks(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


RUN_HERE = [page for page in PAGES if blocks(page) and page.name != "recipes.md"]  # it has its own


@pytest.mark.parametrize("page", RUN_HERE, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page))
    if "mpi4py" in code:  # starting MPI here would limit this process's threads for good
        from test_mpi import needs_mpi, run

        if needs_mpi:
            pytest.skip("needs mpi4py and mpiexec")
        (tmp_path / "page.py").write_text(code)
        run(2, tmp_path / "page.py")
    else:
        exec(compile(code, page.name, "exec"), {})
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_name_real_files(page):
    text = page.read_text(encoding="utf-8")
    links = [page.parent / link for link in re.findall(r"\]\(([\w./-]+)[)#]", text)]
    scripts = [ROOT / name for name in re.findall(r"\b(?:examples|benchmarks|tests)/\w+\.py", text)]
    assert [path for path in links + scripts if not path.exists()] == []


def test_docstrings_run():
    runner = doctest.DocTestRunner()
    for name in set(MODULES) - {"fastreg.distributed"}:
        for example in doctest.DocTestFinder().find(importlib.import_module(name)):
            runner.run(example)
    assert runner.failures == 0 and runner.tries > 50
