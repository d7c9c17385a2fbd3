"""Typed operations as C expressions, none with undefined behaviour. A vector uses the extension of GCC and Clang.

A truth is an `int` of 0 or 1, and in a vector a mask of 64 bits. Every expression names each operand once, and can be
an operand itself with no further brackets.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
INFIX |= {"shift_left": "<<", "shift_right": ">>"}
COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
ON_TRUTHS = {"add": "xor", "sub": "xor", "mul": "and", "min": "and", "max": "or"}
# These wrap around, which C only allows of unsigned numbers.
WRAPPING = ("add", "sub", "mul", "neg", "shift_left")
LIBRARY = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "rint": "rint"}
# For four doubles.
AVX = {"sqrt": "_mm256_sqrt_pd(a)", "floor": "_mm256_floor_pd(a)", "rint": "_mm256_round_pd(a, 8)"}
AVX |= {"abs": "_mm256_andnot_pd(_mm256_set1_pd(-0.0), a)"}


class Type(NamedTuple):
    dtype: str
    width: int = 1

    @property
    def is_float(self) -> bool:
        return self.dtype[0] == "f"

    @property
    def bits(self) -> int:
        return 64 if self.dtype == "bool" else 8 * np.dtype(self.dtype).itemsize

    @property
    def element(self) -> "Type":
        return Type(self.dtype)

    @property
    def unsigned(self) -> "Type":
        return Type(f"uint{self.bits}", self.width)

    @property
    def short_name(self) -> str:
        return ("b" if self.dtype == "bool" else f"{self.dtype[0]}{self.bits}") + (
            f"x{self.width}" if self.width > 1 else ""
        )


class Term(NamedTuple):
    text: str
    type: Type


def stored(dtype: str) -> str:
    """Names the C type of an element in memory."""
    return {"float64": "double", "float32": "float", "bool": "uint8_t"}.get(dtype, f"{dtype}_t")


def literal(value: float, dtype: str) -> str:
    if dtype[0] == "f":
        if not math.isfinite(value):
            size = f"({stored(dtype)}){'NAN' if math.isnan(value) else 'INFINITY'}"
            return f"({'-' if value < 0 else ''}{size})"
        text = f"{np.float32(value)!s}f" if dtype == "float32" else repr(float(value))
    elif dtype.endswith("64"):
        text = "INT64_MIN" if value == -(2**63) else f"{int(value)}{'ULL' if dtype[0] == 'u' else 'LL'}"
    else:
        text = "INT32_MIN" if value == -(2**31) else f"{int(value)}{'u' if dtype == 'uint32' else ''}"
    return f"({text})" if text[0] == "-" else text


def bare(text: str) -> str:
    """Takes the outer brackets off an expression."""
    return text[1:-1] if text[0] == "(" else text


class Operations:
    """Adds the types and small functions that its expressions need to `definitions`, each after those that it needs."""

    def __init__(self) -> None:
        self.definitions: dict[str, str] = {}

    def spelled(self, own: Type) -> str:
        if own.width == 1:
            return "int" if own.dtype == "bool" else stored(own.dtype)
        element = stored("uint64" if own.dtype == "bool" else own.dtype)
        sizes = f"vector_size({own.width * own.bits // 8}), aligned({own.bits // 8})"
        self.definitions[own.short_name] = f"typedef {element} {own.short_name} __attribute__(({sizes}));"
        return own.short_name

    def constant(self, value: float, own: Type) -> Term:
        text = literal(value, own.dtype)
        return Term(text, own) if own.width == 1 else self.apply("splat", own, Term(text, own.element))

    def lanes(self, own: Type, elements: list[str]) -> Term:
        """Makes a vector of scalars."""
        elements = [f"-(uint64_t){text}" if own.dtype == "bool" else bare(text) for text in elements]
        return Term(f"(({self.spelled(own)}){{{', '.join(elements)}}})", own)

    def lane(self, vector: Term, lane: int) -> Term:
        text = f"{vector.text}[{lane}]"
        return Term(f"({text} != 0)" if vector.type.dtype == "bool" else text, vector.type.element)

    def cast(self, term: Term, own: Type) -> Term:
        """Converts a scalar, or takes the same bits as another vector."""
        return term if term.type == own else Term(f"(({self.spelled(own)}){term.text})", own)

    def apply(self, op: str, result: Type, *operands: Term, detail: str | None = None) -> Term:
        if op == "iota":
            return self.lanes(result, list(map(str, range(result.width))))
        if operands[-1].type.dtype == "bool" and op not in ("convert", "splat"):
            if op == "neg":
                return operands[0]
            op, detail = ON_TRUTHS.get(op, op), detail and ON_TRUTHS.get(detail, detail)
        if text := self._direct(op, result, operands, detail):
            return Term(text, result)
        formal = [Term(name, operand.type) for name, operand in zip("abc", operands, strict=False)]
        types = dict.fromkeys(own.short_name for own in (operands[0].type, result))
        name = "_".join([op, *([detail] if detail else []), *types])
        if name not in self.definitions:
            parameters = ", ".join(f"{self.spelled(own)} {text}" for text, own in formal)
            head, body = f"{self.spelled(result)} {name}({parameters})", self._body(op, result, formal, detail)
            self.definitions[name] = f"static INLINE {head} {{ {body} }}"
        return Term(f"{name}({', '.join(bare(operand.text) for operand in operands)})", result)

    def _direct(self, op: str, result: Type, operands: tuple[Term, ...], detail: str | None) -> str | None:
        """Gives the expression, if it needs no function of its own."""
        (a, own), b = operands[0], operands[-1].text
        is_exact = own.is_float or own.dtype in ("bool", "uint32", "uint64")
        if op in INFIX and (is_exact or (op not in WRAPPING and (own.bits >= 32 or own.width > 1))):
            return f"({a} {INFIX[op]} {b})"
        if op == "neg" and own.is_float:
            return f"(-{a})"
        if own.width > 1:
            return None
        if op in COMPARISONS and own.is_float:
            return f"({a} {COMPARISONS[op]} {b})"
        if op == "convert":
            return f"((int)({a} & 1))" if result.dtype == "bool" else self.cast(operands[0], result).text
        if op == "call" or op in LIBRARY:
            name = detail or LIBRARY[op] + "f" * (own.dtype == "float32")
            return f"{name}({', '.join(bare(operand.text) for operand in operands)})"
        return None

    def _body(self, op: str, result: Type, formal: list[Term], detail: str | None) -> str:
        own, kind = formal[0].type, self.spelled(result)
        if op == "bitcast" and own.width == 1:
            return f"{kind} b; memcpy(&b, &a, sizeof b); return b;"
        if op in ("min", "max"):
            # NaN if either is.
            a, b = formal
            wins = self.apply("lt", truth := Type("bool", own.width), *((b, a) if op == "min" else (a, b)))
            wins = self.apply("or", truth, wins, self.apply("ne", truth, b, b)) if own.is_float else wins
            text = self.apply("select", own, wins, b, a).text
        elif op == "splat":
            text = self.lanes(result, ["a"] * result.width).text
        elif own.width > 1:
            text = self._on_vectors(op, result, formal, detail)
        elif op == "select":
            text = "a ? b : c"
        elif op in COMPARISONS:
            text = f"a {COMPARISONS[op]} b"
        else:
            wide = f"(uint{max(32, own.bits)}_t)" if op in WRAPPING else ""
            text = f"(({kind})({'0' if op == 'neg' else wide + 'a'} {INFIX.get(op, '-')} {wide}{formal[-1].text}))"
        return f"return {bare(text)};"

    def _on_vectors(self, op: str, result: Type, formal: list[Term], detail: str | None) -> str:
        a, own, kind = formal[0], formal[0].type, self.spelled(result)
        if op in COMPARISONS:
            return f"__builtin_convertvector(a {COMPARISONS[op]} b, {kind})"
        if op == "select" and result == Type("float64", 4):
            return f"_mm256_blendv_pd(c, b, ({kind})a)"
        if op == "select":
            mask = f"__builtin_convertvector(a, {(bits := self.spelled(result.unsigned))})"
            return f"(({kind})(({mask} & ({bits})b) | (~{mask} & ({bits})c)))"
        if op in WRAPPING:
            unsigned = [self.cast(term, own.unsigned) for term in formal]
            wrapped = (
                f"(-{unsigned[0].text})" if op == "neg" else f"({unsigned[0].text} {INFIX[op]} {unsigned[1].text})"
            )
            return self.cast(Term(wrapped, own.unsigned), result).text
        if op == "bitcast":
            return self.cast(a, result).text
        if op == "convert" and "bool" in (own.dtype, result.dtype):
            if own.dtype == "bool":
                return self.apply("select", result, a, self.constant(1, result), self.constant(0, result)).text
            return f"-(__builtin_convertvector(a, {kind}) & 1)"
        if op == "convert":
            return f"__builtin_convertvector(a, {kind})"
        if op in AVX and own == Type("float64", 4):
            return AVX[op]
        lanes = [[self.lane(term, lane) for term in formal] for lane in range(own.width)]
        if op == "fold":
            return reduce(lambda x, y: self.apply(str(detail), result, x, y), (term for (term,) in lanes)).text
        return self.lanes(result, [self.apply(op, result.element, *terms, detail=detail).text for terms in lanes]).text
