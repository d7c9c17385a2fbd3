"""A lexer for Pygments, which finds it through an entry point."""

from typing import ClassVar

from pygments.lexer import RegexLexer, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Whitespace

from clgdsl.compiler.builtins.columns import OVER_ROWS, TAKING_TEXT
from clgdsl.compiler.builtins.distributions import NAMES
from clgdsl.compiler.builtins.functions import BUILT_INS
from clgdsl.compiler.frontend.randomness import STARTS
from clgdsl.compiler.frontend.scope import RESERVED
from clgdsl.language.syntax_errors import BLOCKS, STATEMENTS


class ClgLexer(RegexLexer):
    name = "clgdsl"
    aliases: ClassVar = ["clg"]
    filenames: ClassVar = ["*.clg"]
    tokens: ClassVar = {
        "root": [
            (r"\s+", Whitespace),
            (r'"[^"\n]*"', String),
            (r"#.*", Comment.Single),
            (words(STATEMENTS + BLOCKS, suffix=r"\b(?!\s*[~='])"), Keyword),
            (words(("in", "and", "or", "not", "when", "censored", "below", "above"), suffix=r"\b"), Operator.Word),
            (words(("y_L", "y_NL", "y_N", "angle", "counter", "key", "steps"), suffix=r"\b"), Keyword.Type),
            (words((*NAMES, "white"), suffix=r"(?=\s*\()"), Name.Class),
            (words(STARTS, suffix=r"\b"), Name.Class),
            (words((*BUILT_INS, "der", *TAKING_TEXT, *OVER_ROWS), suffix=r"(?=\s*\()"), Name.Builtin),
            (words(RESERVED, suffix=r"\b"), Name.Constant),
            (r"[^\W\d][\w\u0300-\u036f]*", Name),
            (r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", Number),
            (r"[-+*/@^~=<>!']", Operator),
            (r"[][(){},:;]", Punctuation),
        ]
    }
