"""Reads xlsx. The quick libraries drop what a price depends on: percent formats, errors and uncalculated formulas."""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gpupricer.book.formats.sheets import Merge, Sheet, Workbook, formatter

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_IN_A_SHEET = {
    b"f": "formulas",
    b"hyperlink": "links",
    b"dataValidation": "data validation",
    b"conditionalFormatting": "conditional formats",
    b"tablePart": "tables",
}
_FEATURE = re.compile(rb"<(?:\w+:)?(%s)[ >]" % b"|".join(_IN_A_SHEET))
_BUILT_IN = {9: "0%", 10: "0%", 46: "[h]"} | dict.fromkeys(
    (*range(14, 23), *range(27, 37), 45, 47, *range(50, 59)), "d"
)
_PARTS = {"comments": "omments", "charts or pictures": "/drawing", "macros": "vbaProject", "pivot tables": "/pivot"}
_PARTS["links to other workbooks"] = "/externalLink"


@cache
def _column(letters: str) -> int:
    return (_column(letters[:-1]) + 1) * 26 + ord(letters[-1]) - ord("A") if letters else -1


def _unescaped(text: str) -> str:
    """Undo the workbook's escapes. An escape is one unit of UTF-16, so a rarer character takes two."""
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return units.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def _block(cells: str) -> Merge:
    """Return the rows and the columns of a reference such as B2:C9."""
    corners = re.findall(r"([A-Z]+)\$?(\d+)", cells)
    (left, top), (right, bottom) = corners[0], corners[-1]
    return Merge(range(int(top) - 1, int(bottom)), range(_column(left), _column(right) + 1))


def _string(item: Element) -> str:
    """Return plain text, or the runs of rich text."""
    parts = item if len(item) == 1 and not len(item[0]) else [*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")]
    text = "".join([part.text or "" for part in parts])
    return _unescaped(text)


class _Package:
    def __init__(self, path: Path) -> None:
        self.path = path
        with zipfile.ZipFile(path) as archive:  # a part's name is the same in any case
            self.members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        self.main = next(part for kind, part in self._links("").values() if kind == "officeDocument")
        self.workbook, self.links = self._tree(self.main), self._links(self.main)
        self.parts = dict(self.links.values())
        self.is_1904, self._is_uncalculated = (
            self._flag("workbookPr", "date1904"),
            self._flag("calcPr", "fullCalcOnLoad"),
        )

    def _flag(self, element: str, name: str) -> bool:
        return any(each.get(name) in ("1", "true") for each in self.workbook.iterfind("{*}" + element))

    def _blocks(self, part: str) -> Iterator[bytes]:
        with zipfile.ZipFile(self.path) as archive, archive.open(self.members[unquote(part).lower()]) as file:
            yield from iter(partial(file.read, 1 << 16), b"")

    def _tree(self, part: str) -> Element:
        return ElementTree.fromstring(b"".join(self._blocks(part)))

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """Return the kind and the place of each part that this one refers to."""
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
        """Yield the children of the element at this path, and drop each once it is read."""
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
        codes = _BUILT_IN | {int(f.attrib["numFmtId"]): f.attrib["formatCode"] for f in styles.iterfind("{*}numFmts/*")}
        numbers = (int(style.get("numFmtId", 0)) for style in styles.iterfind("{*}cellXfs/{*}xf"))
        return {str(style): formatter(codes.get(number, ""), self.is_1904) for style, number in enumerate(numbers)}

    def _text(self, cell: Element, space: str) -> str:
        kind, text = cell.get("t", "n"), cell.findtext(space + "v")
        if kind == "inlineStr":
            return "".join(map(_string, cell.findall(space + "is")))
        # A formula that was never calculated stays a formula. Libraries store nothing for it, or 0.
        if not text or (text == "0" and self._is_uncalculated):
            formula = cell.findtext(space + "f")
            if formula is not None and (self._is_uncalculated or kind != "str"):
                return "=" + formula
        if not text:
            return ""
        if kind == "n":
            if len(text) > 15 and not text.isdigit():  # Excel writes 17 digits
                text = repr(float(text))
            format_of = self._formatters.get(cell.get("s"))
            return format_of(text) if format_of else text
        return (
            self._strings[int(text)]
            if kind == "s"
            else str(text.lower() in ("1", "true"))
            if kind == "b"
            else _unescaped(text)
        )

    def rows(self, part: str) -> Iterator[list[str]]:
        count, arrays = 0, list[Merge]()
        for element in self._children(part, "*/{*}sheetData"):
            number, space, row = int(element.get("r", count + 1)), element.tag[:-3], list[str]()
            if number > 1 << 21:
                raise ValueError(f"a row has the number {number}")
            yield from ([] for _ in range(count + 1, number))
            for cell in element:
                if (place := cell.get("r")) and (gap := _column(place.rstrip("0123456789")[:3]) - len(row)):
                    row += [""] * gap
                row.append(self._text(cell, space))
            if self._is_uncalculated:  # an array formula stands in the first of its cells alone
                arrays += [_block(each.attrib["ref"]) for each in element.iter(space + "f") if each.get("t") == "array"]
                arrays = [block for block in arrays if number <= block.rows.stop]
                for k in (k for block in arrays for k in block.columns[: len(row)] if k < len(row)):
                    row[k] = "=(a part of an array formula)" if row[k] == "0" else row[k]
            count = number
            yield row

    def merges(self, part: str) -> list[Merge]:
        return [_block(found[1].decode()) for found in self.search(part, _MERGE, b"mergeCell")]


def read(path: Path) -> Workbook:
    package, sheets, others = _Package(path), [], []
    for entry in package.workbook.iterfind("{*}sheets/{*}sheet"):
        kind, part = package.links[next(value for name, value in entry.attrib.items() if name.endswith("}id"))]
        if kind == "worksheet":
            is_visible = entry.get("state", "visible") == "visible"
            rows, merges = partial(package.rows, part), partial(package.merges, part)
            sheets.append(Sheet(entry.attrib["name"], is_visible, rows, cache(merges)))
    if len(sheets) == 1:
        features = {found[1] for found in package.search(package.parts["worksheet"], _FEATURE, b"<")}
        others += [name for tag, name in _IN_A_SHEET.items() if tag in features]
    others += [name for name, clue in _PARTS.items() if any(clue.lower() in member for member in package.members)]
    names = (each.get("name", "") for each in package.workbook.iterfind("{*}definedNames/*"))
    others += ["named ranges"] * any(not name.startswith("_xlnm.") for name in names)
    return Workbook(sheets, others, package.is_1904)
