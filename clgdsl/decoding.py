"""Works out how a text file is encoded. Models and tables share this."""

import codecs
from collections.abc import Iterable

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]
# For stray bytes further on in a file that began as UTF-8. Different bytes stay different, unlike with "replace".
LENIENT = "clgdsl.lenient"


def _byte_by_byte(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in stray), error.end


codecs.register_error(LENIENT, _byte_by_byte)


def detect_encoding(start: bytes, expected_words: Iterable[str] = ()) -> str:
    """From the first bytes. Among code pages, one that spells the expected words wins."""
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    odd, even = start[1:2000:2].count(0), start[:2000:2].count(0)
    if max(odd, even) > len(start[:2000]) / 8 > min(odd, even):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
        return "utf-8"
    except UnicodeDecodeError:
        pass
    words = [word.casefold() for word in expected_words if not word.isascii()]
    for encoding in CODE_PAGES if words else []:
        text = start.decode(encoding, "replace").casefold()
        if all(word in text for word in words):
            return encoding
    return _likeliest_code_page(start)


def _likeliest_code_page(start: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few accents among Latin letters tell code pages apart too poorly to overrule the commonest one.
    if not any(min(start[index : index + 3]) > 127 for index in range(min(len(start), 20_000) - 2)):
        return "cp1252"
    best = from_bytes(start, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else "cp1252"
