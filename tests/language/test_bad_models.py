"""bad_models.txt holds each faulty model with its recorded message."""

import re
from pathlib import Path

import pytest

import clgdsl

CORPUS = Path(__file__).with_name("bad_models.txt").read_text(encoding="utf-8")
CASES = re.findall(r"(?ms)^=== (.*?)\n(.*?)\n---\n(.*?)\n*(?=^=== |\Z)", CORPUS)


@pytest.mark.parametrize(("source", "message"), [pytest.param(*case, id=title) for title, *case in CASES])
def test_the_message(source, message):
    with pytest.raises(clgdsl.ModelError) as raised:
        clgdsl.compile(source, name="bad.clg")
    assert str(raised.value) == message


def test_the_corpus_is_read_whole_and_shows_no_token_names():
    assert len(CASES) == CORPUS.count("\n---\n") >= 50
    assert not re.search(r"\b(LPAR|RPAR|LSQB|RBRACE|TILDE|NAME|_END|__ANON)", CORPUS)
