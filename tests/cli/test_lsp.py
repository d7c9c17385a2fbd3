"""The language server, through pygls's client."""

import asyncio

from lsprotocol import types
from pygls.lsp.client import LanguageClient

from support import COMMAND

URI = "file:///m.clg"
MODEL = """state { x ~ normal(0, sd = 1); v = 0 }  # \x0c \u2028\r
transition { x' ~ normal(x + v, sd = 1); v' = v }\r
measure { 𝑦 ~ normal(sin(x), sd=1) }"""


async def converse():
    client, published = LanguageClient("test", "1"), asyncio.Queue()
    client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)(lambda params: published.put_nowait(params.diagnostics))
    await client.start_io(*COMMAND, "lsp", "--stdio")
    try:
        await client.initialize_async(types.InitializeParams(types.ClientCapabilities()))
        client.initialized(types.InitializedParams())
        faulty = types.TextDocumentItem(URI, "clg", 1, MODEL.replace("sin(x)", "sin(z)"))
        client.text_document_did_open(types.DidOpenTextDocumentParams(faulty))
        (error,) = await published.get()
        # The mathematical y counts as two.
        assert error.range == types.Range(types.Position(2, 26), types.Position(2, 27)) and "'z'" in error.message

        change = types.TextDocumentContentChangeWholeDocument(MODEL)
        client.text_document_did_change(
            types.DidChangeTextDocumentParams(types.VersionedTextDocumentIdentifier(2, URI), [change])
        )
        assert not await published.get()
        document = types.TextDocumentIdentifier(URI)
        for column, words in ((8, "x is nonlinear: it enters sin() on line 3"), (31, "v is linear"), (2, None)):
            hover = await client.text_document_hover_async(types.HoverParams(document, types.Position(0, column)))
            assert words in hover.contents.value if words else hover is None
        hover = await client.text_document_hover_async(types.HoverParams(document, types.Position(2, 27)))
        assert hover.contents.value.startswith("x is nonlinear")
        (edit,) = await client.text_document_formatting_async(
            types.DocumentFormattingParams(document, types.FormattingOptions(2, True))
        )
        assert edit.new_text.endswith("sd = 1) }\r\n") and edit.new_text.count("\r\n") == 3
        assert edit.range.end == types.Position(2, 37)
    finally:
        await client.shutdown_async(None)
        client.exit(None)
        await client.stop()


def test_errors_hovers_and_formatting():
    asyncio.run(asyncio.wait_for(converse(), 60))
