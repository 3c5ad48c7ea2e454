"""The manual is held to the code."""

import re
from pathlib import Path

import pytest

from rectv_core.parameters import Parameters
from rectv_core.scans.simulation import Foam

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`(\w+/[\w/]+\.(?:py|cu|js|lua))`", page.read_text())
    folders = ROOT, ROOT / "api", ROOT / "worker", ROOT / "rectv_core"
    assert [name for name in named if not any((each / name).exists() for each in folders)] == []


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/(\w+\.md)", PAGES[0].read_text()))
    assert listed == {page.name for page in PAGES[1:]}


def test_every_parameter_is_explained():
    pages = (ROOT / "docs" / f"{name}.md" for name in ("parameters", "scans", "corrections"))
    text = "".join(page.read_text() for page in pages)
    assert [name for name in Parameters.model_fields if f"`{name}`" not in text] == []


def test_the_librarys_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    foam = Foam(columns=32, rows=1, half_turns=4, per_half_turn=32)
    foam.save(tmp_path / "scan.h5")
    names = dict(zip(("projections", "flats", "darks"), foam.counts(), strict=True))
    names["degrees"] = foam.degrees
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/library.md").read_text(), re.S):
        exec(example, names)
    assert names["movie"].shape == (8, 32, 32)
    assert (tmp_path / "result.h5").exists()
