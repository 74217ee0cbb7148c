import re
import runpy
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(
    r"^(<!-- (?:not run|slow|small).*-->\n)?```python\n((?s:.*?))^```", re.MULTILINE
)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    found = EXAMPLE.findall(page.read_text("utf-8"))
    return [code for comment, code in found if "not run" not in comment]


def cases(page):
    """`<!-- small: 2000 = 200; ... -->` changes a page's sizes. `slow` also makes it thorough."""
    marker = re.search(r"^<!-- (slow|small)(?:: (.*))? -->", page.read_text("utf-8"), re.MULTILINE)
    kind, pairs = marker.groups() if marker else (None, None)
    changes = [pair.split(" = ") for pair in pairs.split("; ")] if pairs else []
    yield pytest.param(page, changes, id=page.name, marks=[pytest.mark.thorough] * (kind == "slow"))
    if changes:
        marks = pytest.mark.slow, pytest.mark.timeout(1800)
        yield pytest.param(page, [], id=f"{page.name} in full", marks=marks)


@pytest.mark.parametrize(("page", "changes"), [c for p in PAGES if examples(p) for c in cases(p)])
def test_examples_run(page, changes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(examples(page))
    for old, new in changes:
        assert old in code
        code = code.replace(old, new)
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)", page.read_text("utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_reference_has_each_public_name_once():
    listed = []
    for page in ROOT.glob("docs/api/*.rst"):
        module = None
        for kind, name in re.findall(r"^\.\. (\w+):: (\S+)", page.read_text("utf-8"), re.MULTILINE):
            module = name if kind.endswith("module") else module
            listed += [f"{module}.{name}"] * kind.startswith("auto")
    modules = [
        "jaxchol",
        *(f"jaxchol.{name}" for name in ("families", "plot", "sklearn", "numpyro")),
    ]
    public = [f"{module}.{name}" for module in modules for name in import_module(module).__all__]
    assert sorted(listed) == sorted(public)


def test_the_readme_picture_shows_selection_ahead(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "selected.png")])
    script = runpy.run_path(str(ROOT / "docs" / "selected_against_nearest.py"))
    nearest, selected = (
        script["variance_left"](script["x"][r]) for r in script["choices"].values()
    )
    assert selected < 0.8 * nearest and (tmp_path / "selected.png").exists()
