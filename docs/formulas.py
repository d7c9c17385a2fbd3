"""A MkDocs hook that turns math blocks into MathML, so that the manual needs no script from elsewhere."""

import re
from typing import Any

from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_: Any) -> str:
    def formulas(block: re.Match[str]) -> str:
        return "\n".join(f"<p>{convert(line, display='block')}</p>" for line in block[1].split(" \\\\\n"))

    return re.sub(r"(?ms)^```math\n(.*?)\n```", formulas, markdown)
