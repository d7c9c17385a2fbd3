"""The values of params, as a mapping, a fit, the file of one, or a table of draws."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, cast, runtime_checkable

from numpy.typing import ArrayLike

from clgdsl.errors import DataError, OptionError
from clgdsl.options.tables import Data
from clgdsl.wording import option

FIT_FORMAT = 1


@runtime_checkable
class Fitted(Protocol):
    @property
    def params(self) -> Mapping[str, ArrayLike]: ...
    @property
    def se(self) -> object: ...


@runtime_checkable
class Sampled(Protocol):
    def to_frame(self) -> object: ...


class ParamDraws(NamedTuple):
    """A table of many values, yet to be read. The `held` ones take the place of their columns."""

    table: Data
    held: Mapping[str, ArrayLike] = {}


Params: TypeAlias = Mapping[str, ArrayLike] | Fitted | Sampled | ParamDraws | Data


def given_params(params: object) -> Mapping[str, ArrayLike] | ParamDraws:
    if params is None or isinstance(params, Mapping | ParamDraws):
        return params or {}
    if isinstance(params, str | os.PathLike):
        return _read(params)
    if isinstance(params, Fitted):
        return params.params
    if hasattr(table := params.to_frame() if isinstance(params, Sampled) else params, "columns"):
        return ParamDraws(cast(Data, table))
    raise OptionError(f"params must map names to values, or be a Fit or its file, but it is {type(params).__name__}")


def named_values(params: object) -> Mapping[str, ArrayLike]:
    if isinstance(values := given_params(params), ParamDraws):
        raise OptionError("this takes one set of params, and only infer and simulate take a table of draws")
    return values


def _read(path: str | os.PathLike[str]) -> dict[str, ArrayLike] | ParamDraws:
    """From the output of `fit`, a run's summary, or a plain object of names and values. Any other file has draws."""
    try:
        text = Path(path).read_bytes()
        if Path(path).suffix.lower() != ".json" and Path(path).is_file() and b"{" not in text[:8] + text.lstrip()[:1]:
            return ParamDraws(path)
        content = json.loads(text)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not JSON: {error}") from None
    if not isinstance(content, dict):
        raise DataError(f'{path} must hold an object such as {{"q": 0.2}}, or the output of clgdsl fit')
    if str(version := content.get("format_version", FIT_FORMAT)).removesuffix(".0") != str(FIT_FORMAT):
        raise DataError(
            f"{path} has format version {version}, and this clgdsl reads up to {FIT_FORMAT}; upgrade clgdsl"
        )
    if isinstance(content.get("series"), dict):
        raise DataError(
            f"{path} holds a fit for each series, and a run takes one set of values\n  help: "
            f"fit without {option('each')}, or copy one series' entry to a file of its own"
        )
    values = content["params"] if isinstance(content.get("params"), dict) else content
    return {name: value.get("value", "") if isinstance(value, dict) else value for name, value in values.items()}
