"""Rewrite the parts of a workbook that openpyxl would silently misread."""

import io
import re
import zipfile

# Starts the text that stands for a formula without a result. Unicode keeps it out of documents.
UNCOMPUTED = "\ufdd0"

# Strict Open XML has the same elements under other namespaces.
_STRICT = re.compile(rb"""(?<=["'])http://purl\.oclc\.org/ooxml/(\w+)/""")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_FORMULA_CELL = re.compile(
    rb"""<(?P<ns>(?:\w+:)?)c(?P<attributes>\s[^<>]*|)>\s*
    <(?P=ns)f\b[^<>]*?(?:/>|>(?P<formula>[^<]*)</(?P=ns)f>)\s*
    (?P<stored><(?P=ns)v\b[^<>]*?(?:/>|>(?P<value>[^<]*)</(?P=ns)v>)\s*)?
    </(?P=ns)c>""",
    re.VERBOSE,
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
# Built-in formats of East Asian and Thai dates and times, which openpyxl takes for numbers.
_LOCAL_DATE_FORMATS = {*range(27, 37), *range(50, 59), *range(71, 82)}
_DATE_FORMAT = b"22"
_USED_FORMAT = re.compile(rb"""(<(?:\w+:)?xf\s[^<>]*?\bnumFmtId=["'])(\d+)""")
_DEFINED_FORMAT = re.compile(rb"""<(?:\w+:)?numFmt\s[^<]*?\bnumFmtId=["'](\d+)""")
_CONDITIONAL_STYLES = re.compile(rb"<((?:\w+:)?dxfs)\b.*</\1>", re.DOTALL)
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?\bref=["']([^"']+)""")


def readable(data: bytes) -> io.BytesIO:
    """The workbook in the usual namespaces, with text for each formula that has no result."""
    source, result = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    names = source.namelist()
    is_fresh = any(
        _AWAITS_CALCULATION.search(source.read(name))
        for name in names
        if name.endswith("workbook.xml")
    )
    with zipfile.ZipFile(result, "w") as target:
        for name in names:
            part = source.read(name)
            if name.endswith((".xml", ".rels")):
                part = _with_marked_formulas(_STRICT.sub(_TRANSITIONAL, part), is_fresh)
            if name.endswith("styles.xml"):
                part = _with_known_date_formats(part)
            target.writestr(name, part)
    return result


def merged_ranges(sheet: bytes) -> list[str]:
    """Such as "A2:A5". openpyxl lists them only if it loads every cell into memory."""
    return [reference.decode() for reference in _MERGED.findall(sheet)]


def _with_known_date_formats(styles: bytes) -> bytes:
    defined = _DEFINED_FORMAT.findall(_CONDITIONAL_STYLES.sub(b"", styles))
    dates = _LOCAL_DATE_FORMATS - set(map(int, defined))
    return _USED_FORMAT.sub(
        lambda xf: xf[1] + _DATE_FORMAT if int(xf[2]) in dates else xf[0], styles
    )


def _with_marked_formulas(xml: bytes, is_fresh: bool) -> bytes:
    # XlsxWriter, and so pandas, stores 0 for every formula and asks for a calculation on opening.
    zeros_are_fillers = is_fresh and all(
        cell["value"] in (None, b"", b"0") for cell in _FORMULA_CELL.finditer(xml)
    )

    def marked(cell: re.Match[bytes]) -> bytes:
        is_empty_text = cell["stored"] and _TYPE.findall(cell["attributes"]) == [b"str"]
        if is_empty_text or (cell["value"] and not zeros_are_fillers):
            return cell[0]
        ns, attributes = cell["ns"], _TYPE.sub(b"", cell["attributes"])
        text = UNCOMPUTED.encode() + b"=" + (cell["formula"] or b"...")
        return b'<%bc%b t="str"><%bv>%b</%bv></%bc>' % (ns, attributes, ns, text, ns, ns)

    return _FORMULA_CELL.sub(marked, xml)
