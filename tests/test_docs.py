"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import pkgutil
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import sphere
import swimmer

import dolfinx_hdgpgd as hp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    """The page's Python, with all else blanked so that tracebacks have the page's line numbers."""
    parts = re.split(r"(?<=^```python\n)(.*?)(?=^```)", page.read_text(), flags=re.M | re.S)
    return "".join(part if i % 2 else "\n" * part.count("\n") for i, part in enumerate(parts))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    shutil.copytree(ROOT / "meshes", folder / "meshes")
    hp.solve_pgd(sphere.build_problem()).save(folder / "sphere.h5")
    hp.solve_pgd(swimmer.build_problem(2, 4), tol=1e-2, output_tol=1e-3).save(folder / "swimmer.h5")
    return folder


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p).strip()], ids=lambda p: p.name)
def test_the_code_runs(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {"__name__": "__main__"}
    exec(compile(code_of(page), page, "exec"), names)
    plt.close("all")
    assert len(names) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [each for each in targets if not (page.parent / each).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_reference_covers_every_public_name():
    classes = hp.StokesProblem, hp.Flow, hp.Model, hp.Mapping
    names = [*hp.__all__, *hp.plot.__all__, *hp.motions.__all__]
    names += [name for each in classes for name in vars(each) if not name.startswith("_")]
    reference = " ".join(re.findall(r"`(.*?)`", (ROOT / "docs" / "api.md").read_text()))
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []


def test_the_source_files_that_the_manual_names_exist():
    names = re.findall(r"`(\w+(?:/\w+)+\.py)`", "".join(page.read_text() for page in PAGES))
    assert len(names) > 30
    folders = ROOT, ROOT / "dolfinx_hdgpgd"
    assert [name for name in names if not any((each / name).exists() for each in folders)] == []


def test_the_tables_of_the_paper_name_what_exists():
    text = (ROOT / "docs" / "paper.md").read_text()
    names = re.findall(r"`((?!demos|CITATION)\w+(?:\.\w+)+)`", text)
    assert len(names) > 30
    assert all(pkgutil.resolve_name(f"dolfinx_hdgpgd.{name}") for name in names)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_links_lead_to_headings(page):
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text(), flags=re.M)
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text())
    assert [
        (to, at) for to, at in links if at not in anchors(page.parent / (to or page.name))
    ] == []
