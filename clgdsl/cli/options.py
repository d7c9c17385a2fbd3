"""Makes a command's flags from the group of options that it takes."""

import functools
import inspect
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from numpy.typing import ArrayLike

from clgdsl.errors import OptionError
from clgdsl.options.declaring import Option, Options, pairs
from clgdsl.options.params import ParamDraws, given_params
from clgdsl.planning.methods import CHOOSERS, METHODS
from clgdsl.wording import flag


def own_flag(help: str, metavar: str, *flags: str) -> object:
    """For what only the command has, such as the files that it writes."""
    return typer.Option(*flags, help=help, metavar=metavar, show_default=False)


ModelFile = Annotated[str, typer.Argument(metavar="MODEL", help="The .clg file.")]
Output = Annotated[Path | None, own_flag("Write here, not to standard output.", "FILE", "--output", "-o")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, own_flag("Draw a figure: PNG, SVG, PDF, or HTML to zoom in.", "FILE")]
ParamsFile = Annotated[
    str | None, own_flag("Values of params, as 'clgdsl fit' or 'clgdsl sample' wrote them.", "FILE", "--params")
]


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Turns the command's argument `options` into flags. --set overrides any argument `params_file`."""
    own = dict(inspect.signature(command).parameters)
    group: type[Options] = own.pop("options").annotation
    fields = inspect.signature(group).parameters
    flags = [
        fields[name].replace(annotation=_flag(fields[name], declared)) for name, declared in group.declared().items()
    ]

    @functools.wraps(command)
    def with_flags(**given: object) -> None:
        stored, values = given_params(given.get("params_file")), _numbers(given.get("params"))
        given["params"] = stored._replace(held=values) if isinstance(stored, ParamDraws) else {**stored, **values}
        command(**{name: given[name] for name in own}, options=group(**{name: given[name] for name in fields}))

    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in (*own.values(), *flags)]
    vars(with_flags)["__signature__"] = inspect.Signature(parameters)
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def _flag(field: inspect.Parameter, declared: Option) -> object:
    if field.default is field.empty:
        return Annotated[declared.written, typer.Argument(metavar=f"{declared.metavar}...", help=declared.help)]
    spec = typer.Option(
        flag(field.name),
        *(["-o"] if field.name == "folder" else []),
        help=declared.help + (" Repeatable." if declared.written == list[str] else ""),
        metavar=declared.metavar or None,
        show_default=field.default not in (None, False),
        autocompletion=(lambda: [*CHOOSERS, *METHODS]) if field.name == "method" else None,
    )
    return Annotated[declared.written, spec]


def _numbers(given: object) -> dict[str, ArrayLike]:
    """From the texts after --set, such as q=0.2 and v=1,2."""
    values = {}
    for name, text in pairs("params", given, "--set q=0.2").items():
        try:
            spelled = re.sub(r"[^][,\s]+", lambda number: json.dumps(float(number[0])), text)
            value = json.loads(f"[{spelled}]")
        except (ValueError, RecursionError):
            raise OptionError(
                f"--set {name} needs a number, or numbers with commas between them, but it got '{text}'"
            ) from None
        values[name] = value[0] if len(value) == 1 else value
    return values
