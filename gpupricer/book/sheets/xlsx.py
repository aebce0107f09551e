"""Reads xlsx. The quick libraries drop what a price depends on: percent formats, errors and uncalculated formulas."""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gpupricer.book.sheets import Merge, Sheet, Workbook, formatter

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+)(\d+):([A-Z]+)(\d+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_BUILT_IN = {9: "0%", 10: "0%"} | dict.fromkeys((*range(14, 23), *range(27, 37), 45, 47, *range(50, 59)), "d")
_PARTS = {"comments": "omments", "charts or pictures": "/drawing", "macros": "vbaProject", "pivot tables": "/pivot"}


@cache
def _column(letters: str) -> int:
    return (_column(letters[:-1]) + 1) * 26 + ord(letters[-1]) - ord("A") if letters else -1


def _string(item: Element) -> str:
    """Plain text, or the runs of rich text."""
    parts = item if len(item) == 1 and not len(item[0]) else [*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")]
    text = "".join([part.text or "" for part in parts])
    return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text) if "_x" in text else text


class _Package:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.main = next(part for kind, part in self._links("").values() if kind == "officeDocument")
        self.workbook, self.links = self._tree(self.main), self._links(self.main)
        self.parts = dict(self.links.values())

    def _blocks(self, part: str) -> Iterator[bytes]:
        with zipfile.ZipFile(self.path) as archive, archive.open(part) as file:
            yield from iter(partial(file.read, 1 << 16), b"")

    def _tree(self, part: str) -> Element:
        return ElementTree.fromstring(b"".join(self._blocks(part)))

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the place of each part that this one refers to."""
        folder, name = posixpath.split(part)
        links = (link.attrib for link in self._tree(posixpath.join(folder, "_rels", f"{name}.rels")))
        return {
            link["Id"]: (
                posixpath.basename(link["Type"]),
                posixpath.normpath(posixpath.join("/", folder, link["Target"]))[1:],
            )
            for link in links
        }

    def _children(self, part: str, path: str) -> Iterator[Element]:
        """Those of the element at this path, each dropped once it is read."""
        builder = ElementTree.TreeBuilder()
        top, parser, parent = builder.start("top", {}), ElementTree.XMLParser(target=builder), None
        for block in self._blocks(part):
            parser.feed(block)
            if (parent := top.find(path) if parent is None else parent) is not None:
                yield from parent[:-1]  # the last may be unfinished
                del parent[:-1]
        parser.close()
        yield from top.iterfind(path + "/*")

    def search(self, part: str, pattern: re.Pattern[bytes], clue: bytes) -> Iterator[re.Match[bytes]]:
        rest = b""
        for block in self._blocks(part):
            text, mark, tail = (rest + block).rpartition(b">")
            rest = tail
            if clue in text:
                yield from pattern.finditer(text + mark)

    @cached_property
    def _strings(self) -> list[str]:
        return list(map(_string, self._children(self.parts["sharedStrings"], "*")))

    @cached_property
    def _formatters(self) -> dict[str | None, Callable[[str], str] | None]:
        """By style."""
        styles = self._tree(self.parts["styles"]) if "styles" in self.parts else Element("")
        is_1904 = any(each.get("date1904") in ("1", "true") for each in self.workbook.iterfind("{*}workbookPr"))
        codes = _BUILT_IN | {int(f.attrib["numFmtId"]): f.attrib["formatCode"] for f in styles.iterfind("{*}numFmts/*")}
        numbers = (int(style.get("numFmtId", 0)) for style in styles.iterfind("{*}cellXfs/{*}xf"))
        return {str(style): formatter(codes.get(number, ""), is_1904) for style, number in enumerate(numbers)}

    def _text(self, cell: Element, space: str) -> str:
        kind, text = cell.get("t", "n"), cell.findtext(space + "v")
        if kind == "inlineStr":
            return "".join(map(_string, cell.findall(space + "is")))
        if not text:  # a formula that was never calculated stays a formula, and is not taken for a blank
            formula = cell.findtext(space + "f")
            return "" if formula is None or kind == "str" else "=" + formula
        if kind == "n":
            if len(text) > 15 and not text.isdigit():  # Excel writes 17 digits
                text = repr(float(text))
            format_of = self._formatters.get(cell.get("s"))
            return format_of(text) if format_of else text
        return self._strings[int(text)] if kind == "s" else str(text == "1") if kind == "b" else text

    def rows(self, part: str) -> Iterator[list[str]]:
        count = 0
        for element in self._children(part, "*/{*}sheetData"):
            number, space, row = int(element.get("r", count + 1)), element.tag[:-3], list[str]()
            if number > 1 << 21:
                raise ValueError(f"a row has the number {number}")
            yield from ([] for _ in range(count + 1, number))
            for cell in element:
                if (place := cell.get("r")) and (gap := _column(place.rstrip("0123456789")[:3]) - len(row)):
                    row += [""] * gap
                row.append(self._text(cell, space))
            count = number
            yield row

    def merges(self, part: str) -> list[Merge]:
        found = ([text.decode() for text in each.groups()] for each in self.search(part, _MERGE, b"mergeCell"))
        return [
            Merge(range(int(top) - 1, int(bottom)), range(_column(left), _column(right) + 1))
            for left, top, right, bottom in found
        ]


def read(path: Path) -> Workbook:
    package, sheets, others = _Package(path), [], []
    for entry in package.workbook.iterfind("{*}sheets/{*}sheet"):
        kind, part = package.links[next(value for name, value in entry.attrib.items() if name.endswith("}id"))]
        if kind == "worksheet":
            is_visible = entry.get("state", "visible") == "visible"
            rows, merges = partial(package.rows, part), partial(package.merges, part)
            sheets.append(Sheet(entry.attrib["name"], is_visible, rows, cache(merges)))
    if len(sheets) == 1 and any(package.search(package.parts["worksheet"], _FORMULA, b"f")):
        others.append("formulas")
    with zipfile.ZipFile(path) as archive:
        others += [name for name, clue in _PARTS.items() if any(clue in member for member in archive.namelist())]
    return Workbook(sheets, others)
