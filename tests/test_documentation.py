"""The tutorials and the manual's examples run, and the public interface is documented."""

import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ctrlopt as co

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.stem)
def test_a_tutorial_ends_with_a_figure(script, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf().canvas.draw()))
    runpy.run_path(script)
    assert shown


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_examples_of_a_page_run(page, monkeypatch, tmp_path):
    (tmp_path / "models").symlink_to(ROOT / "models")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert names["co"] is co


@pytest.mark.parametrize("name", co.__all__)
def test_every_argument_is_documented(name):
    public = getattr(co, name)
    assert public.__doc__
    if inspect.isfunction(public) or (inspect.isclass(public) and "Parameters" in public.__doc__):
        for argument in inspect.signature(public).parameters:
            assert re.search(rf"\b{argument}\b", public.__doc__), argument
