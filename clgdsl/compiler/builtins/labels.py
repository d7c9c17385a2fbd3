"""Labels, such as the names of landmarks. Each stands as a number, so that formulas and checkpoints can hold it."""

import hashlib
import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple

# A number as programs write it. Any other spelling, such as 007 or 1.10, is a label of its own.
PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.0|\.[0-9]*[1-9])?")
# A float, which a program writes as 7.0 or 1e+05 even if it is whole.
FLOAT = re.compile(r"-?((0|[1-9][0-9]*)\.0|[1-9](\.[0-9]+)?e\+[0-9]{2})")
# Above all such numbers, a float still has this many whole values.
HASHES = 2**52
# The operations that find a label's place in a list or a table, and that read a table's value at that place.
LOOKING_UP = ("place", "listed")


def label_text(cell: str) -> str:
    """Gives the one spelling of a label: with no spaces at its ends, and a whole number as an integer."""
    text = unicodedata.normalize("NFC", cell.strip())
    return str(int(number)) if FLOAT.fullmatch(text) and (number := Decimal(text)) == int(number) else text


def label_code(text: str) -> float:
    """Returns the number that a label spells, or else a hash of it. Checkpoints hold these, so they must not change."""
    if PLAIN_NUMBER.fullmatch(text := label_text(text)):
        return float(text)
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return float(HASHES + int.from_bytes(digest, "little") % HASHES)


class Listing(NamedTuple):
    """Where labels are looked up: among the keys of a table, or else among the `codes` of a list in the model."""

    subject: str
    table: str = ""
    codes: tuple[float, ...] = ()
