"""`python docs/columns.py` writes the table of declared columns into books.md."""

import re
from pathlib import Path

from gpupricer.base.fields import COMMON
from gpupricer.book.parse.terms import NAMED_PAYOFFS
from gpupricer.book.schema.columns import TERMS
from gpupricer.contracts import PAYOFFS
from gpupricer.models import MODELS

PAGE = Path(__file__).with_name("books.md")


def _listed(words: list[str]) -> str:
    return ", ".join(f"`{word}`" for word in words)


def page() -> str:
    lines = ["| column | of | holds |", "| --- | --- | --- |"]
    for column, field in TERMS.items():
        owners = _listed(
            [each.name for each in (*MODELS, *PAYOFFS) if field in each.fields[getattr(each, "is_local", 0) :]]
        )
        default = [word for word, code in field.words.items() if code == field.default]
        default = default or (
            [f"{field.default:g}"]
            if not (field.words or field.allowed.is_time or field.allowed.rejects(field.default))
            else []
        )
        holds = field.about + f": {_listed(list(field.words))}" * bool(field.words)
        holds += f"; {_listed(default)} by default" * bool(default and not field.required)
        lines.append(f"| `{column}` | {'every trade' if field in COMMON and field.required else owners} | {holds} |")
    lines.append(
        f"| `model` | | {_listed([model.name for model in MODELS])}; if blank, the one whose columns are filled |"
    )
    lines.append(f"| `payoff` | | {_listed([payoff.name for payoff in NAMED_PAYOFFS])}; the first by default |")
    place = re.compile(r"(?<=<!-- columns -->\n).*?(?=<!-- end -->)", re.DOTALL)
    return place.sub("\n".join(lines) + "\n", PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
