"""Text from bytes whose encoding nobody wrote down."""

import codecs
import re
from collections.abc import Sequence

from ...errors import InputError
from .table import Options, caseless

# UTF-32 comes first, because its mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "euc_jp", "koi8_r", "cp850", "cp866", "mac_roman"),
)

# Enough of a file to tell its encoding.
_PROBED_BYTES, _PROBED_LINES = 4096, 200


def decode(raw: bytes, source: str, options: Options) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    notes = []
    encoding = options.encoding or _unicode_encoding(raw)
    if encoding is None:
        encoding = _code_page(raw, options.wanted)
        notes.append(f"The file is not Unicode. Read it as {encoding}; pass encoding= if names look wrong.")
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Try 'utf-8', 'utf-16' or 'cp1252'.") from None
    except UnicodeError as error:
        raise InputError(
            f"{source} is not valid {encoding} text ({error}). Pass another encoding=."
        ) from None
    # Loggers pad their files with zeros, and DOS programs end them with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            f"{source} holds binary data, and is in no format that lyapsr reads. Export it as CSV."
        )
    return text, notes


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:_PROBED_BYTES].rstrip(b"\0")
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        # In UTF-16 every other byte of a digit is zero, which leaves room for some other characters.
        if head[offset::2].count(0) > len(head) / 3:
            return encoding
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(raw: bytes, wanted: Sequence[str]) -> str:
    """Digits are the same in all of these, so a wrong guess spoils only names."""
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:_PROBED_LINES])
    readings = {}
    for page in _CODE_PAGES:
        try:
            readings[page] = sample.decode(page)
        except UnicodeDecodeError:
            continue
    if names := [caseless(name) for name in wanted if not name.isascii()]:
        for page, text in readings.items():
            if all(name in caseless(text) for name in names):
                return page
    # A detector has too little to go on in a lone ° or é, and these are nearly always Western.
    if "cp1252" in readings and not re.search(rb"[\x80-\xff]{3}|[\x80-\x9f]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=list(readings)).best()
    return best.encoding if best else next(iter(readings))
