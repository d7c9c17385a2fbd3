"""Formats a model's file, in the encoding and with the line ends that it has."""

import sys
from pathlib import Path

from clgdsl.decoding import detect_encoding
from clgdsl.errors import ModelError
from clgdsl.files import whole_file
from clgdsl.language.diagnostics import Source
from clgdsl.language.formatting import formatted


def format_file(name: str, only_check: bool) -> bool:
    """Whether it needed any change."""
    try:
        content = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
        encoding = detect_encoding(content)
        text = content.decode(encoding, "surrogateescape")
    except (OSError, UnicodeError) as error:
        raise ModelError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from None
    new = ("\ufeff" if text.startswith("\ufeff") else "") + formatted(Source.of(text, name))
    new = new.replace("\n", "\r\n") if "\r\n" in text else new
    if not only_check and (name == "-" or new != text):
        with whole_file(None if name == "-" else Path(name)) as file:
            file.write(content if new == text else new.encode(encoding, "surrogateescape"))
    return new != text
