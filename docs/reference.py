"""Writes the pages that follow from the code and the examples: python docs/reference.py"""

import inspect
import re
from functools import cached_property
from pathlib import Path

import clgdsl
from clgdsl.cli.examples import example_names
from clgdsl.findings import NOTE, Kind
from clgdsl.options import groups
from clgdsl.wording import flag

CALLS = {
    "check": groups.PlanOptions,
    "infer": groups.InferOptions,
    "online": groups.OnlineOptions,
    "fit": groups.FitOptions,
    "sample": groups.SampleOptions,
    "backtest": groups.BacktestOptions,
    "log_likelihood": groups.LikelihoodOptions,
    "simulate": groups.SimulateOptions,
    "compare": groups.CompareOptions,
    "export": groups.ExportOptions,
}
OPENING = """# Options

The [commands](commands.md) and [Python](python.md) take the same options. `check` is `model.plan` in Python, and
`online` and `log_likelihood` are for Python alone. `python docs/reference.py` writes this page.
"""


def page() -> str:
    takers = {}
    for call, group in CALLS.items():
        for name, declared in group.declared().items():
            takers.setdefault((name, declared), []).append(call)
    of_tables = groups.TableOptions.declared()
    general = ["| Flag | Python | Meaning | Taken by |", "| --- | --- | --- | --- |"]
    tables = ["| Flag | Python | Meaning |", "| --- | --- | --- |"]
    for (name, declared), calls in takers.items():
        row = f"| `{f'{flag(name)} {declared.metavar}'.strip()}` | `{name}` | {declared.help} |"
        if name in of_tables:
            tables.append(row)
        elif name != "data":
            general.append(f"{row} {', '.join(f'`{call}`' for call in calls)} |")
    heading = (
        "\n## Tables\n\nEvery call that reads a table takes these. [Data files](data.md) says what is recognized.\n"
    )
    return "\n".join([OPENING, *general, heading, *tables, ""])


def _described(name: str, thing: object, level: str) -> list[str]:
    text, _, entries = re.sub(r"(?m)^(Args|Attributes):$", "\0", inspect.getdoc(thing)).partition("\0")
    heading = name
    if inspect.isfunction(thing):
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
        positional = [str(p) for p in parameters if p.name != "self" and p.kind is not p.KEYWORD_ONLY]
        heading += f"({', '.join(positional + ['...'] * any(p.kind is p.KEYWORD_ONLY for p in parameters))})"
    listed = [
        (key, " ".join(words.split())) for key, words in re.findall(r"(?m)^    (\w+): (.*(?:\n {8}.*)*)", entries)
    ]
    lines = [f"{level} `{heading}`", "", text.strip(), ""]
    if hasattr(thing, "__signature__") and listed:
        return [*lines, f"[Options](options.md): {', '.join(f'`{key}`' for key, _ in listed)}.", ""]
    return lines + [f"- `{key}`: {words}" for key, words in listed] + [""] * bool(listed)


def python_page() -> str:
    lines = ["# Python reference", "", "`python docs/reference.py` writes this page from the docstrings.", ""]
    for name in sorted(
        clgdsl.__all__, key=lambda name: (name.endswith(("Error", "Warning")), name[0].isupper(), name != "Model")
    ):
        lines += _described(name, exported := getattr(clgdsl, name), "##")
        for own, member in vars(exported).items() if inspect.isclass(exported) else ():
            if not own.startswith("_") and (
                inspect.isfunction(member) or isinstance(member, property | cached_property)
            ):
                lines += _described(f"{name}.{own}", member, "###")
    return "\n".join(lines)


def gallery_page() -> str:
    lines = [
        "# Gallery",
        "",
        "`clgdsl example NAME` copies one of these out, with its data and the commands that draw its picture.",
        "",
    ]
    for name in example_names():
        about = (Path(__file__).parent.parent / "examples" / f"{name}.clg").read_text("utf-8").splitlines()[0][2:]
        lines += [f"## {name}", "", about, "", f"![The estimates for {name}](images/{name}.png)", ""]
    return "\n".join(lines)


# What to do, for the messages that do not say so themselves.
ADVICE = {
    Kind.MODEL: "the message shows the line of the model, and how to mend it",
    Kind.NO_EFFECT: "leave the option out",
    Kind.NOT_SHARED: "leave the option out, or name the series with `--by`",
    Kind.ACCURACY_MISSED: "ask for less, or use `clgdsl compare` to find a method that needs fewer particles",
    Kind.OUTPUT_LACKS_ROWS: "to get all rows, delete the checkpoint and run again",
    Kind.NO_FORECAST: "give that series more rows, or the future values of its inputs",
    Kind.OPEN_LINE_SKIPPED: "run again once the logger has finished the line",
    Kind.OPEN_LINE_LOST: "give the whole file again, with `--skip-done`",
    Kind.UNLISTED: "add the label to the list or the table, unless those rows should be left out",
    Kind.GATE_UNSETTLED: "raise `--gate`, or use a `student_t` measurement",
    Kind.AT_BOUND: "a variance of 0 is often right; otherwise move the bound. `--profile` gives an interval",
    Kind.AT_EDGE: "use `sample`, or a model with fewer params",
    Kind.NO_PEAK: "start from other values, or leave some params out of `--free`",
    Kind.FLAT: "leave it out of `--free`, or give it a prior",
    Kind.FLAT_ON_ONE_SIDE: "give it a bound or a prior",
    Kind.INTERRUPTED: "with `--checkpoint`, the same command goes on from there",
    Kind.STILL_THE_PRIOR: "make sure that you believe that prior",
}
# These fill in what a run would.
STAND_INS = {"mend": "use `tf-adaptive` or more particles", "more": "", "series": "", "others": ""}
OWN_STAND_INS = {
    Kind.NO_FORECAST: {"series": "*name*"},
    Kind.WILD: {"mend": "", "method": ""},
    Kind.NONLINEAR: {"mend": "`auto` or `smooth`"},
    Kind.UNCOVERED: {"mend": "more particles"},
    Kind.FAR_FROM_TRUTH: {"sensor": "*state*"},
    **{kind: {"sensor": "*sensor* of *landmark*"} for kind in (Kind.LANDMARK_BIAS, Kind.LANDMARK_WIDE)},
    **{kind: {"mend": "`--method ffbs`"} for kind in (Kind.HUMPS, Kind.UNEVEN)},
    **{kind: {"mend": "raise `--draws`"} for kind in (Kind.CHAINS_DISAGREE, Kind.FEW_DRAWS)},
}


def _in_words(kind: Kind) -> tuple[str, str]:
    """Parts a message into what it says and its advice."""
    rows = {Kind.LOST: "THINNED MISFIT"}.get(kind, kind.name).split() if "{rows}" in kind.template else []
    text = kind.template.replace("{rows}", ". Or ".join(Kind[f"{own}_ROW"].template for own in rows))
    stand_ins = STAND_INS | OWN_STAND_INS.get(kind, {})
    text = re.sub(r"{(--[^}]*)}", lambda found: f"`{found[1].replace('_', '-')}`", text.replace("{place}: ", ""))
    text = re.sub(r"{(\w+)[^{}]*}", lambda found: stand_ins.get(found[1], f"*{found[1]}*"), text)
    said, _, advice = text.format().partition("\n  help: " if "\n" in text else "; ")
    return said, advice or ADVICE[kind]


def warnings_page() -> str:
    lines = [
        "# Warnings",
        "",
        "A **warning** is a reason to doubt a result, and a **check** is a sign that the model is wrong.",
        "`python docs/reference.py` writes this page from the messages.",
    ]
    for heading, members in re.findall(r"(?m)^    # ([^.]*)\..*\n((?:(?!    #).*\n)*)", inspect.getsource(Kind)):
        kinds = [Kind[name] for name in re.findall(r"(?m)^    (\w+) = ", members) if not name.endswith("_ROW")]
        rows = [f"| {kind.level} | {' | '.join(_in_words(kind))} |" for kind in kinds if kind.level is not NOTE]
        lines += ["", f"## {heading}", "", "| | It says | What to do |", "| --- | --- | --- |", *rows] if rows else []
    return "\n".join([*lines, ""])


PAGES = {
    "warnings.md": warnings_page,
    "options.md": page,
    "python-reference.md": python_page,
    "gallery.md": gallery_page,
}

if __name__ == "__main__":
    for title, write in PAGES.items():
        Path(__file__).with_name(title).write_text(write(), encoding="utf-8")
