"""Writes the pages that follow from the code and the examples: python docs/reference.py"""

import inspect
import re
from functools import cached_property
from pathlib import Path

import clgdsl
from clgdsl.cli.examples import example_names
from clgdsl.options import groups
from clgdsl.wording import flag

CALLS = {
    "check": groups.PlanOptions,
    "infer": groups.InferOptions,
    "online": groups.OnlineOptions,
    "fit": groups.FitOptions,
    "sample": groups.SampleOptions,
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


PAGES = {"options.md": page, "python-reference.md": python_page, "gallery.md": gallery_page}

if __name__ == "__main__":
    for title, write in PAGES.items():
        Path(__file__).with_name(title).write_text(write(), encoding="utf-8")
