"""`clgdsl format` keeps comments and meaning."""

import pytest

from clgdsl.cli.formatting import format_file
from clgdsl.language.diagnostics import Source
from clgdsl.language.formatting import formatted
from support import EXAMPLES, ROOT, WALK, run

UNTIDY = """

#top
param  q=1e-3 in(0,inf)~gamma(2,rate=+1)#why
data g=column( "a  # b" )
const A=[[1,-2],   # first
[ - 3 , 4 ^ -1]]



state{x [2]~normal(0,sd=1);in:angle=0}
transition in 2 steps{
        # inside
noise[a,b]~normal(0,sd=1)
x '[ : : -1]=A@x- -a*[
1,b,
]
in'=in
}
"""
TIDY = """#top
param q = 1e-3 in (0, inf) ~ gamma(2, rate = +1)  #why
data g = column("a  # b")
const A = [[1, -2],   # first
           [-3, 4^-1]]

state { x[2] ~ normal(0, sd = 1); in: angle = 0 }
transition in 2 steps {
  # inside
  noise[a, b] ~ normal(0, sd = 1)
  x'[::-1] = A @ x - -a * [
    1, b,
  ]
  in' = in
}
"""


def test_a_model_is_laid_out():
    assert formatted(Source(UNTIDY, "m")) == TIDY == formatted(Source(TIDY, "m"))


@pytest.mark.parametrize(
    "path", sorted([*EXAMPLES.glob("*.clg"), *ROOT.glob("tests/formats/*/*.clg")]), ids=lambda p: p.name
)
def test_only_spaces_change(path):
    text = path.read_text("utf-8")
    assert "".join(formatted(Source(text, "m")).split()) == "".join(text.split())


def test_the_command_keeps_the_encoding_and_leaves_a_faulty_file(tmp_path):
    def stored(text):
        return ("\ufeff# é\n" + text).replace("\n", "\r\n").encode("utf-16-le")

    (path := tmp_path / "m.clg").write_bytes(stored(WALK.replace(" ~ ", "~")))
    assert "would reformat" in run("format", "--check", path, status=1).stderr
    run("format", path)
    assert path.read_bytes() == stored(WALK)
    path.write_text("state {x ~}")
    assert "m.clg:1:" in run("format", path, status=2).stderr and path.read_text() == "state {x ~}"


def test_a_comment_keeps_its_bytes_in_an_encoding_that_is_misjudged(tmp_path):
    comment, path = "# さあ".encode("shift_jis"), tmp_path / "m.clg"
    path.write_bytes(comment + b"\nconst  k=1\n")
    assert format_file(str(path), only_check=False) and path.read_bytes() == comment + b"\nconst k = 1\n"
