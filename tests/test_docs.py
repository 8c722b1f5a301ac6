"""Each page's Python examples run, in order, and its links lead somewhere."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def run(page, seed=0):
    torch.manual_seed(seed)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(example, names)
    return names


def test_the_readme_s_layer_learns_a_better_radius():
    names = run(PAGES[0])
    layer, past, future = (names[name] for name in ("layer", "past", "future"))
    before, after = (layer.nominal_loss(layer(past, **given), future).mean() for given in ({"radius": 0.001}, {}))
    assert after < 0.9 * before


def test_the_tutorial_s_claims(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = SimpleNamespace(**run(ROOT / "docs" / "tutorial.md"))
    assert found.promised == pytest.approx(0.005, abs=0.002)
    assert found.overfitted == pytest.approx(0.019, abs=0.002)
    assert found.hedged / found.overfitted == pytest.approx(0.8, abs=0.07)
    assert found.robust(found.past).square().sum() < found.solution.decision.square().sum()  # more even
    moved = (found.ends - found.starts).norm(dim=1) > 1e-4
    assert found.worst.probabilities[found.used][moved].sum() == pytest.approx(0.2, abs=0.01)
    assert found.radius > 0.1
    assert found.after < found.hedged < found.before
    assert found.informed < 2 / 3 * found.blind
    assert found.unbacked < 0.1
    assert found.backed == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name not in ("README.md", "tutorial.md"):  # which have tests of their own
        run(page)
    for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_each_public_name():
    from drlayers import __all__ as own
    from drlayers.cvxpy import __all__ as language
    from drlayers.extend import __all__ as hooks

    listed = re.findall(r"^::: drlayers\.(\S+)", (ROOT / "docs/reference/api.md").read_text(encoding="utf-8"), re.M)
    others = [*(f"extend.{name}" for name in hooks), *(f"cvxpy.{name}" for name in language)]
    assert sorted(listed) == sorted([*own, *others, "skfolio.RobustOptimization"])
