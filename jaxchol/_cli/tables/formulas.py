"""Formulas that have no stored value, which a workbook's reader takes for empty cells or for 0."""

import io
import re
import zipfile

_FORMULA_CELL = re.compile(
    rb"""<(?P<ns>(?:\w+:)?)c(?P<attributes>\s[^<>]*|)>\s*
    <(?P=ns)f\b[^<>]*?(?:/>|>(?P<formula>[^<]*)</(?P=ns)f>)\s*
    (?P<stored><(?P=ns)v\b[^<>]*?(?:/>|>(?P<value>[^<]*)</(?P=ns)v>)\s*)?
    </(?P=ns)c>""",
    re.VERBOSE,
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def marked(parts: dict[str, bytes]) -> io.BytesIO:
    """The workbook of these parts, with the text of each such formula as its value."""
    is_fresh = bool(_AWAITS_CALCULATION.search(parts.get("xl/workbook.xml", b"")))
    with zipfile.ZipFile(book := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, _marked_part(part, is_fresh))
    book.seek(0)
    return book


def _marked_part(xml: bytes, is_fresh: bool) -> bytes:
    # XlsxWriter, and so pandas, stores 0 for every formula and asks for a calculation on opening.
    values = (cell["value"] or b"0" for cell in _FORMULA_CELL.finditer(xml))
    zeros_are_fillers = is_fresh and set(values) == {b"0"}

    def as_text(cell: re.Match[bytes]) -> bytes:
        is_empty_text = cell["stored"] and _TYPE.findall(cell["attributes"]) == [b"str"]
        if is_empty_text or (cell["value"] and not zeros_are_fillers):
            return cell[0]
        text = b"=" + (cell["formula"] or b"...")
        return b'<c%b t="str"><v>%b</v></c>' % (_TYPE.sub(b"", cell["attributes"]), text)

    return _FORMULA_CELL.sub(as_text, xml)
