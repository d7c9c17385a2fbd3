"""Whatever the text, the outcome is a model or a ClgError, and soon."""

import random
import re
from contextlib import suppress

import pytest

import clgdsl
from support import EXAMPLES, WALK, command_after, run

DOUBLING = "fn f0(a) = sin(a)\n" + "".join(f"fn f{i}(a) = f{i - 1}(a) + f{i - 1}(a + 1)\n" for i in range(1, 40))
TOO_LARGE = {
    "text": "# " + "long " * 300_000,
    "brackets": "const a = " + "(" * 5000 + "1" + ")" * 5000,
    "signs": "const a = " + "-" * 5000 + "1",
    "powers": "const a = 1" + "^1" * 5000,
    "definitions": "".join(f"let a{i} = a{i + 1}\n" for i in range(5000)) + "let a5000 = 1",
    "expansion": DOUBLING + "report r = f39(x)",
    "doubling": "let a0 = [x, x]\n" + "".join(f"let a{i} = concat(a{i - 1}, a{i - 1})\n" for i in range(1, 60)),
    "a constant": "const a = eye(1e5)",
    "broadcasting": "const a = ones(1e5, 1) * ones(1e5)",
    "a product": "param p[200, 200] = 1\nlet a = p @ p",
    "many constants": "".join(f"const a{i} = ones(1000, 1000)\n" for i in range(3000)),
    "states": "state { z[1e6] ~ normal(0, sd = 1) }",
    "measurements": "measure { z ~ normal(x * ones(1e5), sd = 1) }",
    "noises": "noise w[1e5] ~ normal(0, sd = 1)",
}


CAPPED = command_after(
    "import resource as r; r.setrlimit(r.RLIMIT_DATA, (2 << 30, 2 << 30)); r.setrlimit(r.RLIMIT_CPU, (30, 30))"
)


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_a_model_past_a_limit_is_refused(kind, tmp_path):
    (tmp_path / "m.clg").write_text(WALK + TOO_LARGE[kind])
    assert "limit of" in run("check", tmp_path / "m.clg", status=2, command=CAPPED).stderr


@pytest.mark.parametrize("options", [["--particles", 10**9], ["--method", "smooth", "--trajectories", 10**9]])
def test_too_many_particles_are_refused(options):
    done = run("infer", EXAMPLES / "system_c.clg", "-", *options, status=2, input="", command=CAPPED)
    assert "limit of" in done.stderr


def test_mangled_models_give_a_plan_or_a_clg_error():
    generator, outcomes = random.Random(0), []
    models = [re.findall(r"\w+|\s+|.", path.read_text(encoding="utf-8")) for path in sorted(EXAMPLES.glob("*.clg"))]
    extras = ["0", "-1", "1e999", "inf", "'", "[0]", "[:]", "^", "@", "/0", "\0", "t", "dt", "sum", "eye(2)", "uniform"]
    for _ in range(2500):
        tokens = list(generator.choice(models))
        for _ in range(generator.choice([1, 1, 2, 4])):
            at = generator.randrange(len(tokens))
            tokens[at : at + generator.randrange(3)] = [generator.choice(generator.choice([tokens, tokens, extras]))]
        outcomes.append(None)
        with suppress(clgdsl.ClgError):
            outcomes[-1] = str(clgdsl.compile("".join(tokens)).plan())
    assert 100 < outcomes.count(None) < len(outcomes) - 100
