"""What a generator gives, and how far a result is from its answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

import clgdsl


class Answer(NamedTuple):
    """Means and sds by column. A row that has NaN is not compared, and an sd of inf means undetermined."""

    mean: pd.DataFrame
    sd: pd.DataFrame
    loglik: float


@dataclass
class Problem:
    """A model and its data.

    Attributes:
        data: as a logger would write them.
        computed: the same with each computed column under its own name, as C takes them.
        answers: by method, what makes its answer and the distance in sds within which it must come.
        others: methods that take the model, and that no oracle describes.
        floors: for a state that a sensor reads exactly, what stands in for its sd of 0.
        traits: what the generator chose.
    """

    source: str
    data: pd.DataFrame
    computed: pd.DataFrame
    params: dict
    answers: dict[str, tuple[Callable[[], Answer], float]]
    traits: dict
    others: list[str] = field(default_factory=list)
    angles: list[str] = field(default_factory=list)
    floors: dict[str, float] = field(default_factory=dict)
    quaternion: list[str] = field(default_factory=list)

    @cached_property
    def model(self):
        return clgdsl.compile(self.source)

    @property
    def methods(self):
        """Those that run the model under their own names."""
        entries = self.model.plan().methods
        wanted = [name for name in (*self.answers, *self.others) if name in entries and entries[name]["applies"]]
        return [name for name in wanted if self.model.plan(name).method == name]

    def errors(self, frame, answer):
        """Of the means and of the sds, in the answer's sds. What is known exactly gets a little of its usual sd."""
        names = list(answer.mean)
        misses, sds = frame[names] - answer.mean, frame[[f"{name}_sd" for name in names]].to_numpy()
        if self.quaternion:
            signs = np.sign((frame[self.quaternion] * answer.mean[self.quaternion]).sum(axis=1))
            misses[self.quaternion] = frame[self.quaternion].mul(signs, axis=0) - answer.mean[self.quaternion]
        misses[self.angles] = (misses[self.angles] + np.pi) % (2 * np.pi) - np.pi
        true = answer.sd.to_numpy()
        assert np.isinf(sds[np.isinf(true)]).all(), "an undetermined state has an sd"
        known = np.isfinite(true)
        scale = true + 0.02 * np.max(true[len(true) // 2 :], axis=0, where=known[len(true) // 2 :], initial=0)
        scale += [self.floors.get(name, 0) for name in names]
        if self.quaternion:
            own = np.isin(names, self.quaternion)
            scale[:, own] = np.linalg.norm(true[:, own], axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            return (misses.to_numpy() / scale)[known], ((sds - true) / scale)[known]

    def gap(self, frame, expected):
        """The largest difference between two runs, in the second's sds."""
        names = [name for name in self.model.states if f"{name}_sd" in expected]
        answer = answer_of(names, expected[names].to_numpy(), expected[[f"{n}_sd" for n in names]].to_numpy(), 0)
        return np.abs(self.errors(frame, answer)).max()


def answer_of(names, means, sds, loglik):
    return Answer(pd.DataFrame(means, columns=names), pd.DataFrame(sds, columns=names), float(loglik))


def chooser(random, fixed):
    """Returns a function that picks a trait unless it is `fixed`, and the mapping in which it notes them."""
    traits = {}

    def choose(name, *options):
        picked = options[random.integers(len(options))]
        traits[name] = fixed.get(name, picked)
        return traits[name]

    return choose, traits


def with_gaps(random, values, share):
    """Blanks single cells of rows by sensors, and one stretch of whole rows."""
    values = np.where(random.random(values.shape) < share, np.nan, values)
    start = random.integers(len(values))
    values[start : start + int(share * len(values) / 10)] = np.nan
    return values
