"""Each page's Python examples run, in order, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run(page, seed=0):
    torch.manual_seed(seed)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(example, names)
    return names


def test_learning_helps_in_the_readme():
    def losses(names):
        weights = torch.stack([names["before"], names["after"], torch.full((10,), 0.1)])
        return names["layer"].nominal_loss(weights, names["future"])

    before, after, equal = sum(losses(run(PAGES[0], seed)) for seed in range(3))
    assert after < 0.85 * before
    assert after < 0.9 * equal


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)
    for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
