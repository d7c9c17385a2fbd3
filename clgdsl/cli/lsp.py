"""The language server."""

import re
from functools import lru_cache

from lsprotocol import types
from pygls.lsp.server import LanguageServer
from pygls.workspace import TextDocument

import clgdsl
from clgdsl.language.diagnostics import Diagnostic, FaultsError, Source, Span
from clgdsl.language.formatting import formatted
from clgdsl.planning.plan import GROUPS

server = LanguageServer("clgdsl", clgdsl.__version__, types.TextDocumentSyncKind.Full)
LINEAR = "linear: given the nonlinear states, every mean is affine in it, and no spread reads it"


@lru_cache(maxsize=8)
def _compiled(text: str) -> clgdsl.Model | list[Diagnostic]:
    try:
        return clgdsl.compile(text)
    except clgdsl.ModelError as error:
        return list(error.diagnostics) if isinstance(error, FaultsError) else [Diagnostic(Span(0, 0), str(error))]


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
def check(params: types.DidOpenTextDocumentParams | types.DidChangeTextDocumentParams) -> None:
    document = server.workspace.get_text_document(params.text_document.uri)
    model = _compiled(document.source)
    diagnostics = [
        types.Diagnostic(
            _range(document, found.span),
            found.cause + (f"\nhelp: {found.help}" if found.help else ""),
            types.DiagnosticSeverity.Error if found.severity == "error" else types.DiagnosticSeverity.Warning,
            source="clgdsl",
        )
        for found in (model if isinstance(model, list) else model._program.warnings)
    ]
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(document.uri, diagnostics))


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def forget(params: types.DidCloseTextDocumentParams) -> None:
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(params.text_document.uri, []))


@server.feature(types.TEXT_DOCUMENT_HOVER)
def hover(params: types.HoverParams) -> types.Hover | None:
    document = server.workspace.get_text_document(params.text_document.uri)
    # pygls would also break lines at form feeds and Unicode's separators, which the protocol does not.
    line = "".join(Source.of(document.source, "").text.split("\n")[params.position.line :][:1])
    at = document.position_codec.position_from_client_units(
        [line + " "], types.Position(0, params.position.character)
    ).character
    word = "".join(found[0] for found in re.finditer(r"\w+", line) if found.start() <= at <= found.end())
    if isinstance(model := _compiled(document.source), list):
        return None
    (program, partition), source = model._compiled.structure, model._program.source
    lines = [
        f"{state.name} is nonlinear: it {why.text} on line {source.line_number(why.span)}: {source.quote(why.span)}"
        if (why := partition.reasons.get(index))
        else f"{state.name} is {LINEAR}"
        for index, state in enumerate(program.declared_states)
        if state.variable == word
    ]
    lines += [
        f"{sensor.name} is a measurement of the kind {group}, read from {GROUPS[group]}"
        for sensor, group in zip(program.sensors, partition.groups, strict=True)
        if sensor.variable == word
    ]
    return types.Hover(types.MarkupContent(types.MarkupKind.PlainText, "\n".join(lines[:20]))) if lines else None


@server.feature(types.TEXT_DOCUMENT_FORMATTING)
def format_document(params: types.DocumentFormattingParams) -> list[types.TextEdit]:
    document = server.workspace.get_text_document(params.text_document.uri)
    source = Source.of(document.source, document.uri)
    try:
        text = formatted(source)
    except clgdsl.ModelError:
        return []
    if text == source.text:
        return []
    line_end = re.search(r"\r\n?|\n", document.source)
    return [
        types.TextEdit(
            _range(document, Span(0, len(source.text))), text.replace("\n", line_end[0] if line_end else "\n")
        )
    ]


def _range(document: TextDocument, span: Span) -> types.Range:
    """The client may count a character as two."""
    text, ends = Source.of(document.source, "").text, []
    for offset in span:
        *above, line = text[:offset].split("\n")
        ends.append(types.Position(len(above), document.position_codec.client_num_units(line)))
    return types.Range(*ends)
