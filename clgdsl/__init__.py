"""Write a state-space model as equations, and get the filter or smoother that its structure allows."""

from clgdsl import processes as _processes  # noqa: F401 (it watches for forks)
from clgdsl.analysis.backtesting.result import Backtest
from clgdsl.analysis.fitting.result import Fit
from clgdsl.analysis.sampling.result import Posterior
from clgdsl.analysis.scores import Comparison
from clgdsl.api.model import Model, compile, load
from clgdsl.api.online import Estimate, Online
from clgdsl.api.result import Result
from clgdsl.errors import ClgError, ClgWarning, DataError, InferenceError, ModelError, OptionError
from clgdsl.planning.plan import Plan
from clgdsl.shipped import __version__ as __version__

__all__ = [
    "Backtest",
    "ClgError",
    "ClgWarning",
    "Comparison",
    "DataError",
    "Estimate",
    "Fit",
    "InferenceError",
    "Model",
    "ModelError",
    "Online",
    "OptionError",
    "Plan",
    "Posterior",
    "Result",
    "compile",
    "load",
]
