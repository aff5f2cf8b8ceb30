"""Every example in the manual runs, and every link leads somewhere."""

import re

import jax
import matplotlib.pyplot as plt
import pytest
from support import ROOT

import jaxnewton as jn

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
SLOW = {"landscapes.md", "motion.md", "nonlocal.md", "structures.md", "tutorial.md"}
EXAMPLES = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW))
    for name, text in TEXTS.items()
    if "```python" in text
]


@pytest.mark.mixes_types
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples(page, tmp_path, monkeypatch, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", TEXTS[page], re.DOTALL))
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        exec(compile(code, page, "exec"), {"__name__": "__main__"})
    plt.close("all")
    printed = capsys.readouterr().out
    assert all(line in printed for line in re.findall(r"^# (.*)", code, re.MULTILINE))


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", TEXTS[page]):
        path = PAGES[page].parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", TEXTS[path.name], re.MULTILINE)
            assert anchor in [re.sub("[^\\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_every_status_is_explained():
    rows = re.findall(r"^\| `([A-Z_]+)` \|", TEXTS["failures.md"], re.MULTILINE)
    assert sorted(rows) == sorted(status.name for status in jn.Status)
