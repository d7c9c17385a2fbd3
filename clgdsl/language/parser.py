"""Parses a model's text into a syntax tree."""

import re
import unicodedata
from dataclasses import replace
from functools import cache, reduce
from typing import Any, TypeVar, cast

from lark import Lark, Token, Transformer, UnexpectedInput

from clgdsl import limits
from clgdsl.language import syntax
from clgdsl.language.diagnostics import Fault, Faults, Source, Span
from clgdsl.language.syntax_errors import explain, join_bracketed_lines
from clgdsl.shipped import shipped

MOST_SYNTAX_ERRORS = 8
T = TypeVar("T")
# The tokens and subtrees that a rule matched. The grammar says which is where, and no type can.
Parts = list[Any]


def parse(source: Source) -> list[syntax.Syntax]:
    """The top-level statements and blocks, or a ModelError with every syntax error found."""
    faults = Faults(source)
    if len(source.text) > limits.SOURCE_CHARACTERS:
        faults.add(Span(0, 0), f"the model is longer than the limit of {limits.SOURCE_CHARACTERS:,} characters")
        faults.raise_any()
    statements: list[syntax.Syntax] = []
    with faults.collect():
        text = join_bracketed_lines(source) + "\n"
        while len(faults.found) < MOST_SYNTAX_ERRORS:
            try:
                statements = cast(list[syntax.Syntax], _parser().parse(text))
                break
            except UnexpectedInput as error:
                faults.found.append(explain(error, text))
                rest = _without_statement(text, faults.found[-1].span.start)
                # Each retry parses everything again, which a huge model cannot afford.
                if rest == text or len(text) > limits.SOURCE_CHARACTERS // 10:
                    break
                text = rest
    faults.raise_any()
    return statements


def tokens_of(source: Source) -> list[Token]:
    """Of a text that parses. Only the parser knows where a word is a keyword."""
    return list(_parser().parse_interactive(join_bracketed_lines(source) + "\n").iter_parse())


def _without_statement(text: str, position: int) -> str:
    """Blanks the statement at `position`. A faulty block heading stays, since its lines mean nothing without it."""
    start = max(text.rfind(mark, 0, position) for mark in "\n;{}") + 1
    end = re.compile(r"[\n;{}]|$").search(text, position)
    if end is None or re.match(r"\s*\{", text[end.start() :]) or text[start:].lstrip().startswith(("}", "transition")):
        return text
    return text[:start] + " " * (end.start() - start) + text[end.start() :]


@cache
def _parser() -> Lark:
    grammar = shipped("grammar/clg.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", keep_all_tokens=True, maybe_placeholders=False, transformer=_Builder())


def _span(parts: Parts) -> Span:
    first, last = parts[0], parts[-1]
    return Span(
        first.span.start if isinstance(first, syntax.Syntax) else first.start_pos,
        last.span.end if isinstance(last, syntax.Syntax) else last.end_pos,
    )


def _name(token: Token) -> syntax.Name:
    text = unicodedata.normalize("NFC", token)
    return syntax.Name(
        _span([token]), str(text), digested=f"Token({token.type!r}, {str(text)!r})" if text is token else repr(text)
    )


def _all(kind: type[T], parts: Parts) -> list[T]:
    return [part for part in parts if isinstance(part, kind)]


def _names(parts: Parts) -> list[syntax.Name]:
    return [_name(token) for token in _all(Token, parts) if token.type == "NAME"]


def _first(items: list[T]) -> T | None:
    return items[0] if items else None


def _as_joint_noise(line: syntax.Syntax) -> syntax.Syntax:
    """`noise [a, b] ~` parses as elements of a state called noise. In a transition those would have a prime."""
    match line:
        case syntax.Equation(
            targets=syntax.Targets(
                items=[
                    syntax.Target(
                        name=syntax.Name(text="noise", primed=False), subscripts=syntax.Subscripts() as listed
                    )
                ]
            ),
            random=True,
        ):
            pairs = [(x.base, x.subscripts) if isinstance(x, syntax.Index) else (x, None) for x in listed.items]
            targets = [syntax.Target(name.span, name, size) for name, size in pairs if isinstance(name, syntax.Name)]
            if len(targets) == len(pairs) and not line.targets.items[0].rate:
                return syntax.Noise(line.span, replace(line, targets=syntax.Targets(listed.span, targets)))
    return line


class _Builder(Transformer):
    """One method per rule of the grammar. Each gets all the rule's parts, punctuation included."""

    def start(self, parts: Parts) -> list[syntax.Syntax]:
        return _all(syntax.Syntax, parts)

    def title(self, parts: Parts) -> syntax.Title:
        return syntax.Title(_span(parts), _name(parts[1]))

    def param(self, parts: Parts) -> syntax.Definition:
        *rest, _, prior = parts[4:] if "~" in parts[4:] else [*parts[4:], None, None]
        return syntax.Definition(_span(parts), str(parts[0]), parts[1], parts[3], _first(rest), prior)

    const = report = data = param

    def let(self, parts: Parts) -> syntax.Definition:
        return self.param([parts[0], syntax.Target(_span(parts[1:2]), _name(parts[1])), *parts[2:]])

    def input(self, parts: Parts) -> syntax.Inputs:
        return syntax.Inputs(_span(parts), _all(syntax.Target, parts))

    def time(self, parts: Parts) -> syntax.Time:
        column, *unit = _names(parts)
        return syntax.Time(_span(parts), column, _first(unit))

    def noise(self, parts: Parts) -> syntax.Noise:
        return syntax.Noise(_span(parts), self.equation(parts[1:]))

    def function(self, parts: Parts) -> syntax.Function:
        name, *parameters = _names(parts)
        return syntax.Function(_span(parts), name, parameters, parts[-1])

    def table(self, parts: Parts) -> syntax.Table:
        arguments, size = _all(syntax.Target, parts), _first(_all(syntax.Subscripts, parts))
        kinds = [argument.kind for argument in arguments if argument.kind]
        return syntax.Table(_span(parts), _name(parts[1]), [each.name for each in arguments], size, kinds or None)

    def table_argument(self, parts: Parts) -> syntax.Target:
        name, *kind = _names(parts)
        return syntax.Target(_span(parts), name, kind=_first(kind))

    def block(self, parts: Parts) -> syntax.Block:
        body = parts[-1]
        lines: list = _all(syntax.Syntax, body)
        lines = list(map(_as_joint_noise, lines)) if parts[0] == "transition" else lines
        span, steps = _span([parts[0], body[-1]]), _first(_all(syntax.Expression, parts))
        return syntax.Block(span, _name(parts[0]), _first(_names(parts)), lines, steps)

    def repeats(self, parts: Parts) -> syntax.Expression:
        return parts[1]

    def own_noise(self, parts: Parts) -> syntax.Noise:
        return self.noise([parts[0], self.targets(parts[1:2]), *parts[2:]])

    def body(self, parts: Parts) -> Parts:
        return parts

    def equation(self, parts: Parts) -> syntax.Equation:
        limits = _first(_all(list, parts))
        span, condition = (
            _span(parts + limits if parts[-1] is limits else parts),
            _first(_all(syntax.Expression, parts[3:])),
        )
        return syntax.Equation(span, parts[0], parts[1] == "~", parts[2], condition, parts[1] == "+=", limits)

    def censoring(self, parts: Parts) -> Parts:
        return parts[1:]

    def limit(self, parts: Parts) -> syntax.Argument:
        return syntax.Argument(_span(parts), _name(parts[0]), parts[1])

    def targets(self, parts: Parts) -> syntax.Targets:
        return syntax.Targets(_span(parts), _all(syntax.Target, parts))

    def target(self, parts: Parts) -> syntax.Target:
        name = _name(Token.new_borrow_pos("NAME", str(parts[0]), parts[0]) if parts[0] == "noise" else parts[0])
        name.primed = "'" in parts
        return syntax.Target(_span(parts), name, _first(_all(syntax.Subscripts, parts)), _first(_names(parts[1:])))

    def rate(self, parts: Parts) -> syntax.Target:
        inner = parts[2]
        if parts[0] != "der" or inner.rate or inner.name.primed:
            advice = "the next value of x is written x', its rate der(x), and its first element x[0]"
            if parts[0] == "der":
                advice = "give the rate a state of its own: der(x) = v, and der(v) = ..."
            raise Fault(_span(parts), "a line cannot define this", advice)
        return replace(inner, span=_span(parts), rate=True)

    def binary(self, parts: Parts) -> syntax.Binary:
        return syntax.Binary(_span(parts), "^" if parts[1] == "**" else str(parts[1]), parts[0], parts[2])

    def comparison(self, parts: Parts) -> syntax.Binary:
        links = [self.binary(parts[start : start + 3]) for start in range(0, len(parts) - 1, 2)]
        return reduce(lambda left, right: self.binary([left, "and", right]), links)

    def unary(self, parts: Parts) -> syntax.Unary:
        return syntax.Unary(_span(parts), str(parts[0]), parts[1])

    def index(self, parts: Parts) -> syntax.Index:
        return syntax.Index(_span(parts), parts[0], parts[1])

    def primed(self, parts: Parts) -> syntax.Expression:
        name = parts[0].base if isinstance(parts[0], syntax.Index) else parts[0]
        if not isinstance(name, syntax.Name) or name.primed:
            raise Fault(
                _span(parts),
                "a prime can follow only a name, once, where it means the value at the next row",
                "to transpose a matrix, write transpose(A)",
            )
        name.primed = True
        parts[0].span = _span(parts)
        return parts[0]

    def number(self, parts: Parts) -> syntax.Number:
        return syntax.Number(_span(parts), float(parts[0]))

    def text(self, parts: Parts) -> syntax.Text:
        return syntax.Text(_span(parts), parts[0][1:-1].replace('""', '"'))

    def name(self, parts: Parts) -> syntax.Name:
        return _name(parts[0])

    def call(self, parts: Parts) -> syntax.Call:
        return syntax.Call(_span(parts), _name(parts[0]), _all(syntax.Argument, parts))

    def array(self, parts: Parts) -> syntax.Array:
        return syntax.Array(_span(parts), _all(syntax.Expression, parts))

    bounds = array

    def group(self, parts: Parts) -> syntax.Expression:
        parts[1].span = _span(parts)
        return parts[1]

    def argument(self, parts: Parts) -> syntax.Argument:
        return syntax.Argument(_span(parts), _first(_names(parts)), parts[-1])

    def subscripts(self, parts: Parts) -> syntax.Subscripts:
        return syntax.Subscripts(_span(parts), parts[1:-1:2])

    def slice(self, parts: Parts) -> syntax.Slice:
        fields: list[syntax.Expression | None] = [None]
        for part in parts:
            if isinstance(part, Token):
                fields.append(None)
            else:
                fields[-1] = part
        return syntax.Slice(_span(parts), fields)
