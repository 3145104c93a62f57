"""The Python blocks of a page run in order, as one script."""

import re

import matplotlib.pyplot as plt
import pytest

from tests.helpers import ROOT

PAGES = {page.name: page for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
BLOCKS = {
    name: re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    for name, page in sorted(PAGES.items())
}


@pytest.mark.parametrize("name", [name for name, blocks in BLOCKS.items() if blocks])
def test_the_code_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {}
    exec(compile("\n".join(BLOCKS[name]), name, "exec"), namespace)
    assert "fitted" in repr(namespace["model"])


@pytest.mark.parametrize("name", sorted(PAGES))
def test_the_links_lead_somewhere(name):
    prose = re.sub(r"```.*?```", "", PAGES[name].read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []
