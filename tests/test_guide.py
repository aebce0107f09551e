"""The guide's commands and its Python run as they are written, and print what the page shows."""

import contextlib
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/guide.md").read_text(encoding="utf-8")


def steps(language):
    """Each block of code that has its output below it."""
    return re.findall(rf"```{language}\n([^`]*(?:`[^`]+)*?)```\n```text\n(.*?)```", PAGE, re.DOTALL)


def words(text):
    for word in re.findall(r"[^\s\[\]─]+", text):
        with contextlib.suppress(ValueError):
            word = float(word.replace(",", ""))
        yield word


def assert_shows(shown, printed):
    """The page may stop early. Another processor's rounding can change a grid or a scenario that is chosen."""
    expected = [word if isinstance(word, str) else pytest.approx(word, rel=0.02, abs=1e-3) for word in words(shown)]
    assert list(words(printed))[: len(expected)] == expected


def test_every_output_on_the_page_is_checked():
    assert len(steps("sh")) + len(steps("python")) == PAGE.count("```text") > 5


@pytest.mark.parametrize(("command", "shown"), steps("sh"), ids=[code.split()[1] for code, _ in steps("sh")])
def test_a_command_prints_what_the_page_shows(command, shown, run, monkeypatch):
    folder, desk = re.search(r'cd (\S+)\nDESK="(.*)"', PAGE).groups()
    shutil.copytree(ROOT / folder, ".", dirs_exist_ok=True)
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    done = run(*shlex.split(command.replace("$DESK", desk))[1:])
    assert done.code == 0
    assert_shows(shown, re.sub(r"\x1b\[[\d;]*m", "", done.out))
    assert all(Path(name).stat().st_size for name in re.findall(r"--plot (\S+)", command))


def test_the_python_prints_what_the_page_shows(capsys):
    names = {}
    for code, shown in steps("python"):
        exec(code, names)
        assert_shows(shown, capsys.readouterr().out)
