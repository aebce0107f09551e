"""The examples print what their pages show, and the docs' Python runs."""

import doctest
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpupricer as gp
from gpupricer import plot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_prints_what_its_page_shows(script, capsys):
    runpy.run_path(str(script))
    assert [capsys.readouterr().out] == blocks(ROOT / "docs/examples" / f"{script.stem}.md", "text")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.stem not in ("kernels", "guide")],
    ids=lambda path: path.stem,
)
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


@pytest.mark.parametrize(
    "value",
    [getattr(module, name) for module in (gp, plot) for name in module.__all__],
    ids=lambda value: value.__name__,
)
def test_a_public_name_documents_its_arguments_and_has_an_example_that_runs(value):
    text = inspect.getdoc(value)
    if not (isinstance(value, type) and issubclass(value, Exception)):
        listed = re.findall(
            r"\w+",
            " ".join(line.split(" : ")[0] for line in text.partition("---\n")[2].splitlines() if line[:1] != " "),
        )
        assert {name for name in inspect.signature(value).parameters if name[0] != "_"} <= set(listed)
    examples = doctest.DocTestParser().get_doctest(text, {"gp": gp, "np": np, "plot": plot}, value.__name__, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


def test_the_table_of_columns_follows_the_declarations():
    assert runpy.run_path(str(ROOT / "docs/columns.py"))["page"]() == (ROOT / "docs/books.md").read_text("utf-8")


USE_OF_THE_ADDITIONS = """
gp.models.MODELS.append(DECAYING), gp.contracts.PAYOFFS.append(CAPPED)
market, model = gp.Market(50, 0.03), Decaying(0.09, 2, 0.04)
low, high = gp.price(gp.Option("call", [50, 60], 1), market, model).price
capped = gp.price(gp.Option("call", 50, 1, payoff=Capped(10)), market, model, gp.MonteCarlo(2**16), backend="numpy")
assert abs(capped.price - (low - high)) < 2 * capped.error < 0.05
"""


def test_the_model_and_the_payoff_that_the_docs_add_work_together():
    """In a process of their own, since they declare a field."""
    code = "".join(blocks(ROOT / "docs/kernels.md", "python")) + USE_OF_THE_ADDITIONS
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
