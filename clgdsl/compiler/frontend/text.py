"""Reads text in quotes: the titles of columns, and the labels that columns are compared with."""

from collections.abc import Callable
from typing import TypeGuard

import numpy as np

from clgdsl.compiler.builtins.columns import Columns
from clgdsl.compiler.builtins.labels import Listing, label_code
from clgdsl.compiler.graph.arrays import elementwise
from clgdsl.compiler.graph.nodes import Graph, array_of, reachable
from clgdsl.language import syntax
from clgdsl.language.diagnostics import Fault


def compares_text(node: syntax.Expression) -> TypeGuard[syntax.Binary]:
    is_equality = isinstance(node, syntax.Binary) and node.operator in ("==", "!=")
    return is_equality and syntax.Text in (type(node.left), type(node.right))  # type: ignore[attr-defined]


class TextReader:
    """Reads the parts of a formula over rows that take text. `value` reads any other part."""

    def __init__(self, graph: Graph, columns: Columns, value: Callable[[syntax.Expression], np.ndarray]) -> None:
        self.graph, self.columns, self.value = graph, columns, value

    def column(self, call: syntax.Call) -> np.ndarray:
        titles = [given.value.value.strip() for given in call.arguments if isinstance(given.value, syntax.Text)]
        if not titles or len(titles) < len(call.arguments) or not all(titles):
            raise Fault(call.span, "column() takes titles in double quotes", 'write column("Its title")')
        sources = self.columns.sources
        sources += [title for title in dict.fromkeys(titles) if title not in sources]
        symbols = [self.graph.symbol("column", sources.index(title)) for title in titles]
        return array_of(symbols, () if len(titles) == 1 else None)

    def label(self, node: syntax.Expression) -> np.ndarray:
        """Returns the codes of text, of a column's labels, or of a list of these. A number is its own code."""
        if isinstance(node, syntax.Text):
            if not node.value.strip():
                raise Fault(node.span, "a label cannot be empty", "an empty cell is a gap")
            self.columns.labels[code := label_code(node.value.strip())] = node.value.strip()
            return np.array(code)
        if isinstance(node, syntax.Array):
            return array_of([code for item in node.items for code in self.label(item).ravel().tolist()])
        value = self.value(node)
        return array_of([self.columns.as_label(entry) for entry in value.ravel().tolist()], value.shape)

    def comparison(self, node: syntax.Binary) -> np.ndarray:
        result = elementwise(node.operator, self.label(node.left), self.label(node.right))
        if not any(read.op == "symbol" and read.detail[0] == "label" for read in reachable(result)):
            raise Fault(node.span, "only a column can be compared with text", 'write column("Its title") == "a label"')
        return result

    def index(self, call: syntax.Call) -> np.ndarray:
        form = 'write index(column("Its title"), ["a", "b"])'
        if len(call.arguments) != 2 or any(argument.keyword for argument in call.arguments):
            raise Fault(call.span, "index() takes a column and a list of labels", form)
        labels, listed = (self.label(argument.value) for argument in call.arguments)
        if listed.dtype == object or listed.ndim != 1:
            raise Fault(call.arguments[1].span, "this must be a list of labels or numbers", form)
        if len(set(codes := tuple(listed.tolist()))) < len(codes):
            raise Fault(call.arguments[1].span, "a label stands twice in this list")
        listing = Listing("the list of index()", codes=codes)
        return array_of(
            [self.graph.node("place", (label,), listing) for label in labels.ravel().tolist()], labels.shape
        )
