"""The syntax tree. Every node knows its span in the source."""

from dataclasses import dataclass

from clgdsl.language.diagnostics import Span


@dataclass(eq=False)
class Syntax:
    span: Span


class Expression(Syntax):
    pass


@dataclass(eq=False)
class Number(Expression):
    value: float


@dataclass(eq=False)
class Text(Expression):
    """The title of a column, or a label."""

    value: str


@dataclass(eq=False)
class Name(Expression):
    text: str
    primed: bool = False
    # What stands for the text in a fingerprint. Checkpoints fix its odd form.
    digested: str = ""


@dataclass(eq=False)
class Unary(Expression):
    operator: str
    operand: Expression


@dataclass(eq=False)
class Binary(Expression):
    operator: str
    left: Expression
    right: Expression


@dataclass(eq=False)
class Array(Expression):
    items: list[Expression]


@dataclass(eq=False)
class Slice(Syntax):
    parts: list[Expression | None]


@dataclass(eq=False)
class Subscripts(Syntax):
    items: list[Expression | Slice]


@dataclass(eq=False)
class Index(Expression):
    base: Expression
    subscripts: Subscripts


@dataclass(eq=False)
class Argument(Syntax):
    keyword: Name | None
    value: Expression


@dataclass(eq=False)
class Call(Expression):
    function: Name
    arguments: list[Argument]


@dataclass(eq=False)
class Target(Syntax):
    """What a statement defines. The subscripts are a size where it declares, and an index in a transition."""

    name: Name
    subscripts: Subscripts | None = None
    kind: Name | None = None
    # Written as der(x).
    rate: bool = False


@dataclass(eq=False)
class Targets(Syntax):
    items: list[Target]


@dataclass(eq=False)
class Equation(Syntax):
    targets: Targets
    random: bool
    right: Expression
    condition: Expression | None = None
    # Written with +=.
    adds: bool = False
    # After `censored`, each with 'below' or 'above' as its keyword.
    limits: list[Argument] | None = None


@dataclass(eq=False)
class Definition(Syntax):
    """A `const`, `param`, `let`, `data` or `report`."""

    keyword: str
    target: Target
    value: Expression
    bounds: Array | None = None
    prior: Expression | None = None


@dataclass(eq=False)
class Title(Syntax):
    name: Name


@dataclass(eq=False)
class Inputs(Syntax):
    targets: list[Target]


@dataclass(eq=False)
class Time(Syntax):
    column: Name
    unit: Name | None


@dataclass(eq=False)
class Noise(Syntax):
    equation: Equation


@dataclass(eq=False)
class Function(Syntax):
    name: Name
    parameters: list[Name]
    body: Expression


@dataclass(eq=False)
class Table(Syntax):
    name: Name
    parameters: list[Name]
    size: Subscripts | None = None
    # Those that its parameters are given, if any is.
    kinds: list[Name] | None = None


@dataclass(eq=False)
class Block(Syntax):
    keyword: Name
    claim: Name | None
    lines: list[Equation | Definition | Noise]
    # The N of `in N steps`.
    steps: Expression | None = None
