"""Says what is wrong with text that does not parse, in the model's terms."""

import re
import unicodedata

from lark import UnexpectedInput

from clgdsl import limits
from clgdsl.language.diagnostics import Diagnostic, Fault, Source, Span
from clgdsl.wording import did_you_mean, listing

STATEMENTS = ("model", "const", "param", "input", "time", "noise", "let", "fn", "report", "data", "table")
BLOCKS = ("linear", "nonlinear", "state", "transition", "measure")
TITLE = r'"[^"\n]*"'
CLOSER = {"(": ")", "[": "]", "{": "}"}

# Signs that come with text pasted from a paper, and what to type in their place.
LOOKALIKES = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("′’‘´`ʼʹ", "'"),
    **dict.fromkeys("×·⋅∗", "*"),
    **dict.fromkeys("∼˜～", "~"),
    **dict.fromkeys("“”„", '"'),
    **{"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "∞": "inf", "√": "sqrt()", "²": "^2", "³": "^3"},
}
OTHER_LANGUAGES = {
    "//": "a comment starts with '#'",
    "/*": "a comment starts with '#'",
    "%": "write mod(a, b) for a remainder; a comment starts with '#'",
    "&": "write 'and'",
    "|": "write 'or'; for an absolute value, write abs(x)",
    "!": "write 'not'",
    "?": "write where(condition, a, b)",
    "if": "write where(condition, a, b)",
    ".T": "write transpose(A)",
    ".*": "'*' already works element by element",
    '"': 'names take no quotes; a title goes between a pair of them, as in data y = column("Its title")',
    "\\": "to continue a statement on the next line, put it inside ( )",
}
# What the parser could have taken next, in words. Operators are left out: they nearly always could.
WANTED = {
    "TILDE": "'~'",
    "EQUAL": "'='",
    "LBRACE": "'{'",
    "COMMA": "','",
    "RPAR": "')'",
    "RSQB": "']'",
    "NAME": "a name",
}


def join_bracketed_lines(source: Source) -> str:
    """The text with comments, and line breaks inside ( ) or [ ], blanked. Offsets are unchanged."""
    characters = list(re.sub(rf"({TITLE})|#[^\n]*", lambda found: found[1] or " " * len(found[0]), source.text))
    opened: list[tuple[str, Span]] = []
    for match in re.finditer(TITLE + r"|[][(){}\n²³ʼʹ\x1b]", "".join(characters)):
        mark, span = match[0], Span(*match.span())
        if mark.startswith('"'):
            continue
        inside = opened[-1][0] if opened else "{"
        if mark in LOOKALIKES:  # These count as letters, so the parser would take them into a name.
            raise Fault(span, *_lookalike(mark))
        if mark == "\x1b":  # The '[' that follows it would take the blame.
            raise Fault(span, "a terminal's colour code starts here (U+001B)", "save the model as plain text")
        if mark == "\n":
            characters[span.start] = "\n" if inside == "{" else " "
        elif (mark in "{}" and inside != "{") or (mark == "{" and opened):
            raise _never_closed(*opened[-1])
        elif mark in CLOSER:
            opened.append((mark, span))
            if len(opened) > limits.NESTING:
                raise Fault(span, f"brackets nest deeper than the limit of {limits.NESTING}", "name parts with 'let'")
        elif not opened or (inside == "{" and mark != "}"):
            raise Fault(span, f"this '{mark}' closes nothing", "remove it, or add the bracket that it should close")
        elif CLOSER[inside] != mark:
            place = source.place(opened[-1][1]).rsplit(":", 2)
            cause = f"this '{mark}' does not match the '{inside}' at line {place[1]}, column {place[2]}"
            raise Fault(span, cause, f"close that with '{CLOSER[inside]}'")
        else:
            opened.pop()
    if opened:
        raise _never_closed(*opened[-1])
    return "".join(characters)


def _never_closed(mark: str, span: Span) -> Fault:
    return Fault(span, f"this '{mark}' is never closed", f"add the missing '{CLOSER[mark]}'")


def _lookalike(sign: str) -> tuple[str, str]:
    name = unicodedata.name(sign).lower()
    return f"'{sign}' is a typographic sign ({name}), as pasted from a paper", f"type {LOOKALIKES[sign]} in its place"


def explain(error: UnexpectedInput, text: str) -> Diagnostic:
    position = min(error.pos_in_stream or 0, len(text) - 1)
    match = re.compile(r"[0-9][0-9.]*|\w+|[<>=!]=|\*\*|.", re.DOTALL).match(text, position)
    found = match[0] if match else "\n"
    span = Span(position, position + len(found))
    before = re.split(r"[\n;{}]", text[:position])[-1].strip()
    accepted = set(error.interactive_parser.accepts()) if error.interactive_parser else set()

    if found in LOOKALIKES:
        return Diagnostic(span, *_lookalike(found))
    if not found.isprintable() and found != "\n":
        return Diagnostic(span, f"there is an invisible character here (U+{ord(found):04X})", "delete it")
    for sign, advice in OTHER_LANGUAGES.items():
        for start in (position, position - 1) if len(sign) == 2 else (position,):
            if text.startswith(sign, start) and (not sign.isalpha() or found == sign):
                return Diagnostic(Span(start, start + len(sign)), f"'{sign}' is not part of the language", advice)
    if not before:
        return _bad_start(found, span, text, top_level="MODEL" in accepted)
    if (keyword := before.split()[0]) in STATEMENTS + BLOCKS and before == keyword and "TILDE" in accepted:
        word = Span(text.rfind(keyword, 0, position), span.end)
        return Diagnostic(word, f"'{keyword}' cannot stand inside a block", "move this statement to the top level")
    return Diagnostic(span, *_bad_continuation(found, before, accepted))


def _bad_start(found: str, span: Span, text: str, top_level: bool) -> Diagnostic:
    if found in "+-*/@^":
        advice = "to continue a statement on the next line, put it inside ( )"
    elif not top_level:
        advice = "a line in a block reads name ~ normal(...) or name = value"
    elif found == "der" or re.match(r"(\[[^]]*\])?'?\s*~|'", text[span.end :]):
        advice = "an equation belongs inside a block: state { }, transition { } or measure { }"
    elif re.match(r"\s*=", text[span.end :]):
        advice = f"write 'const {found} = ...', 'param {found} = ...' or 'let {found} = ...'"
    else:
        keywords = STATEMENTS + BLOCKS
        advice = did_you_mean(found, keywords) or f"a statement starts with {listing(keywords, 'or', most=20)}"
    return Diagnostic(span, f"a statement cannot start with '{found}'", advice)


def _bad_continuation(found: str, before: str, accepted: set[str]) -> tuple[str, str]:
    """The cause and the mend."""
    ended = found in "\n;}"
    shown = "the end of the statement" if ended else f"'{found}'"
    if found == "'" and "TEXT" in accepted:
        return "a title or a label goes between double quotes", 'write column("Its title")'
    if "NUMBER" in accepted:
        advice = "to continue a statement on the next line, put it inside ( )" if found == "\n" else ""
        return f"expected a value after '{before.split()[-1][-12:]}', but found {shown}", advice
    if "STEPS" in accepted:
        return f"expected 'steps', but found {shown}", "write transition in 7 steps { }"
    if "STAR" in accepted and (found[0].isalnum() or found == "(") and found not in ("in", "when"):
        advice = "write '*' to multiply, or ',' between items" if "COMMA" in accepted else ""
        return f"an operator is missing before '{found}'", advice or "write '*' to multiply, or ';' between statements"
    wanted = [words for terminal, words in WANTED.items() if terminal in accepted]
    if "_END" in accepted and "LBRACE" not in accepted:
        wanted.append("the end of the statement")
    advice = ""
    if found == "," and "TILDE" in accepted:
        advice = "put names that share a distribution in brackets: [a, b] ~ normal(...)"
    elif found == "," and "_END" in accepted:
        advice = "write ';' between statements, and a point in decimal numbers"
    elif found == "when":
        advice = "'when' follows a measurement's distribution; in a formula, write where(condition, a, b)"
    elif found == "in" and not before.startswith("param"):
        advice = "only a param takes bounds: param q = 1 in (0, inf)"
    elif before.endswith(" in") and "LPAR" in accepted:
        wanted, advice = ["'('"], "bounds are written in (low, high)"
    elif before.startswith("table") and "LPAR" in accepted:
        wanted, advice = ["'('"], "a table names its arguments: table height(east, north)"
    elif before.startswith("param") and "EQUAL" in accepted:
        advice = "a param needs a starting value: param q = 1 in (0, inf)"
    elif found == "/" and before.startswith("d") and "TILDE" in accepted:
        advice = "the rate of x is written der(x)"
    elif found == "(" and "TILDE" in accepted:
        advice = "the next value of x is written x', its rate der(x), and its first element x[0]"
    return f"expected {listing(wanted, 'or') or 'something else'}, but found {shown}", advice
