"""Works out how a text file is encoded."""

from __future__ import annotations

import codecs
import re
import unicodedata
import warnings
from functools import partial
from pathlib import Path

from gpupricer.errors import InvalidInput

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The letters beyond ASCII of the languages that each Windows code page serves.
_ALPHABETS = {
    "cp1252": ("äöüß", "àâçéèêëîïôùûüœ", "áéíóúñü", "ãõáéíóúâêôçà", "åäöæøé", "àèéìòù"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1251": ("".join(map(chr, range(0x430, 0x460))),),
}


def _misfit(words: list[bytes], page: str) -> int:
    """Return how many characters make no sense when these words are read in this code page."""
    total = 0
    for word in (word.decode(page, "replace").lower() for word in words):
        odd = [c for c in word if not c.isascii() and unicodedata.category(c) not in ("Sc", "Zs", "Pd", "Pi", "Pf")]
        total += min(sum(c not in alphabet for c in odd) for alphabet in _ALPHABETS[page])
        is_latin = any(c.isascii() for c in word)
        total += len(odd) * (is_latin if page == "cp1251" else len(odd) > 3 and not is_latin)
        total += word[1:-1].count("£") + (len(word) > 2 and word[0] == "£")
    return total


def _first_block_not_in_utf8(path: Path) -> bytes | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        for block in iter(partial(file.read, 1 << 20), b""):
            try:
                if decoder.getstate()[0] or not block.isascii():
                    decoder.decode(block)
            except UnicodeDecodeError:
                return block
    return decoder.getstate()[0] or None


def detect(path: Path, given: str | None, is_last_resort: bool = False) -> str:
    """Return a file's encoding. A code page cannot be known for sure, so a guess comes with a warning.

    With `is_last_resort`, the `given` one holds only for a file that is not Unicode.
    """
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise InvalidInput(f"encoding is {given!r}, but must be a name such as 'utf-8' or 'cp1250'") from None
        if not is_last_resort:
            return codecs.lookup(given).name
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return name
    if b"\0" in head:
        raise InvalidInput("the book is not text, Parquet or a workbook: save it as one of those")
    block = _first_block_not_in_utf8(path)
    if block is None:
        return "utf-8"
    if given is not None:
        return codecs.lookup(given).name
    words = [word for word in dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", block)) if not word.isascii()][:1000]
    page = min(_ALPHABETS, key=partial(_misfit, words))
    sample = words[0].decode(page, "replace")[:40]
    warnings.warn(
        f"the book is not UTF-8, and was read as {page} ({sample!r}): if that looks wrong, give --encoding",
        stacklevel=2,
    )
    return page
