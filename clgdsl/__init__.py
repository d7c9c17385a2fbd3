"""Write a state-space model as equations, and get the filter or smoother that its structure allows."""

from clgdsl.api.comparison import Comparison
from clgdsl.api.fit import Fit
from clgdsl.api.model import Model, compile, load
from clgdsl.api.result import Result
from clgdsl.errors import ClgError, ClgWarning, DataError, InferenceError, ModelError, OptionError
from clgdsl.planning.plan import Plan

__version__ = "0.1.0"

__all__ = [
    "ClgError",
    "ClgWarning",
    "Comparison",
    "DataError",
    "Fit",
    "InferenceError",
    "Model",
    "ModelError",
    "OptionError",
    "Plan",
    "Result",
    "compile",
    "load",
]
