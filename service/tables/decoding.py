"""Bytes to lines of text."""

import codecs
import json
import re

from charset_normalizer import from_bytes

from service.tables.model import MOST_ROWS, NOT_A_TABLE, TableError, TooLarge, quote

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_LINE_END = re.compile(r"\r*\n|\r")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF-": "a PDF document",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
}
_OTHER_TEXTS = {
    "JSON": re.compile(r'\s*(?:\{\s*["}]|\[\s*(?:[\[{"]|-?[\d.]+\s*,|(?:-?[\d.]+\s*)?\]\s*\Z))'),
    "HTML or XML": re.compile(r"\s*<(?:\?xml|!doctype|!--|(?:html|head|body|table|div|meta)\b)", re.IGNORECASE),
    "a rich-text document": re.compile(r"\{\\rtf"),
}


def decode_lines(content: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    for signature, form in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise TableError(f"The file is {form}. Save it as CSV or as plain .xlsx.")
    if max(content.count(b"\n"), content.count(b"\r")) > MOST_ROWS:
        raise TooLarge
    text = _decode(content, encoding, notes)
    start = text[:2000]
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > 10 + len(start) / 50:
        raise TableError("The file is not text or .xlsx. Save it as CSV.")
    for form, opening in _OTHER_TEXTS.items():
        if opening.match(start.lstrip("\ufeff")):
            raise TableError(f"{NOT_A_TABLE}: it is {form}. Save the data as CSV or .xlsx.")
    # Marks are also left in the middle of files that were joined, and NUL and Ctrl-Z pad old exports.
    return _LINE_END.split(text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a"))


def _decode(content: bytes, given: str | None, notes: list[str]) -> str:
    # JSON's rule fits any text that is mostly ASCII: a byte-order mark, or else the pattern of zero bytes.
    encoding = given or json.detect_encoding(content)
    try:
        if codecs.lookup(encoding).name in ("punycode", "idna", "unicode-escape", "raw-unicode-escape"):
            raise LookupError
        return content.decode(encoding)
    except UnicodeError as error:
        if given or not encoding.startswith("utf-8"):
            raise TableError(f"The file is not valid {encoding}: {error}.") from None
    except (LookupError, ValueError):
        raise TableError(f"{quote(encoding)} is not an encoding. Examples are utf-8, cp1252 and shift_jis.") from None
    page = _guess_code_page(content)
    notes.append(f"The file is not UTF-8, and was read as {page}. If names look wrong, give the option `encoding`.")
    if page != "cp1252":
        return content.decode(page, errors="replace")
    # Files that were edited on two systems mix UTF-8 with the code page.
    text = content.decode(errors="surrogateescape")
    return text.translate({0xDC00 + byte: bytes([byte]).decode(page, "replace") for byte in range(128, 256)})


def _guess_code_page(content: bytes) -> str:
    """Digits and separators are the same in all of them, so a wrong guess can spoil only names."""
    words = [word for word in re.split(rb"[\t\r\n,;]", content[:100_000]) if not word.isascii()]
    sample = b" ".join(dict.fromkeys(words))
    # Accents come one or two at a time, and are too little for a detector; other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){2}", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
