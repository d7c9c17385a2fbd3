"""Works out how a text file is encoded. Models and tables share this."""

import codecs
from contextlib import suppress

# Among more code pages, a few accents in a table are mostly misjudged. Those need --encoding.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
# Any text could pass for these, but only with NUL bytes can it have line ends.
UNMARKED = ["utf_16_le", "utf_16_be"]


def detect_encoding(start: bytes) -> str:
    """Valid UTF-8 is taken as it is, since the library would take one with a minus sign for a code page."""
    with suppress(UnicodeDecodeError):
        if "\0" not in codecs.utf_8_decode(start)[0]:
            return "utf_8"
    from charset_normalizer import from_bytes

    best = from_bytes(start, cp_isolation=ENCODINGS + UNMARKED * (b"\0" in start)).best()
    return best.encoding if best else "utf_8"
