"""The examples print what their pages show, and the docs' Python runs."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_prints_what_its_page_shows(script, capsys):
    runpy.run_path(str(script))
    assert [capsys.readouterr().out] == blocks(ROOT / "docs/examples" / f"{script.stem}.md", "text")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda path: path.stem)
def test_the_python_in_a_page_runs(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    assert "gp" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_example_book_is_priced_in_full(run):
    done = run("price", ROOT / "examples/book.csv", "--as-of", "2027-01-04")
    assert (done.code, {row["method"] for row in done.rows}) == (0, {"analytic", "pde", "mc"})
