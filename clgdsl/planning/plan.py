"""The plan: what the compiler found in a model, the method that will run, and what to know about it."""

import textwrap
from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

from clgdsl.compiler.program import names
from clgdsl.compiler.transforms.flow import integrations
from clgdsl.errors import OptionError
from clgdsl.findings import NOTE, WARNING, Finding, Kind, texts
from clgdsl.planning import conditions
from clgdsl.planning.candidates import FALLBACK, only_laplace_runs, unbiased_methods
from clgdsl.planning.choice import Circumstances, choose, exact_likelihood, resolve
from clgdsl.planning.conditions import Structure
from clgdsl.planning.methods import METHODS, Method
from clgdsl.wording import USES_FLAGS, Printable, Table, html_table, listing, option, printable, quoted

WIDTH = 100
GROUPS = {"y_L": "linear states only", "y_NL": "linear and nonlinear states", "y_N": "nonlinear states only"}
SAMPLERS = {
    "nuts": "nuts (no-U-turn sampler): the likelihood is exact, and has a gradient; mh if it is costly",
    "pmmh": "pmmh (particle marginal Metropolis-Hastings): only weighted draws can estimate the likelihood",
}
SOLVED = {
    "exact": "solved exactly, by a matrix exponential",
    "integrated": "integrated, in steps that the error decides",
}


class MethodEntry(TypedDict):
    title: str
    applies: bool
    converges: bool
    remark: str


@dataclass(frozen=True, repr=False)
class Plan(Printable):
    """What the compiler found in a model, and the method that will run. Lists hold element names."""

    model: str
    linear: list[str]
    nonlinear: list[str]
    y_L: list[str]
    y_NL: list[str]
    y_N: list[str]
    shared_covariance: bool
    # For each state that der() gives: "exact" or "integrated".
    rates: dict[str, str]
    # For each nonlinear state, what makes it so.
    reasons: dict[str, str]
    method: str
    requested: str
    why: str
    methods: dict[str, MethodEntry]
    # The filter under a smoother.
    forward: str | None
    # What `sample` would use, if any param has a prior: "nuts" or "pmmh".
    sampler: str | None
    # For "smooth", and for the "likelihood" of `fit` and `sample`: the methods among which the data decide, if any.
    tried: dict[str, list[str]]
    _findings: list[Finding]

    @property
    def notes(self) -> list[str]:
        """What to know before trusting the method on this model."""
        return texts(self._findings, NOTE)

    @property
    def warnings(self) -> list[str]:
        """On the model's text."""
        return texts(self._findings, WARNING)

    def to_dict(self) -> dict[str, Any]:
        """What `clgdsl check --json` prints."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return public | {"notes": self.notes, "warnings": self.warnings}

    def __str__(self) -> str:
        return printable("\n".join(_entry(*row) for row in self._rows()))

    def _repr_html_(self) -> str:
        return html_table(self._rows(), has_header=False)

    def _rows(self) -> Table:
        is_shared = self.shared_covariance and not METHODS[self.forward or self.method].has_gaussian_particles
        sharing = "one, shared by all particles" if is_shared else "one per particle"
        measurements = [
            f"{_compact(getattr(self, group))}: {group}, read from {meaning}"
            for group, meaning in GROUPS.items()
            if getattr(self, group)
        ]
        others = sum(entry["applies"] for name, entry in self.methods.items() if name != self.method)
        by_reason: dict[str, list[str]] = {}
        for state, reason in self.reasons.items():
            by_reason.setdefault(reason, []).append(state)
        sections = {
            "model": [self.model],
            "linear": [_compact(self.linear) or "none"],
            "nonlinear": [
                f"{_compact(states)}{(': each' if len(states) > 1 else '')} {reason}"
                for reason, states in by_reason.items()
            ]
            or ["none"],
            "measurements": measurements,
            "rates": [
                f"{_compact(states)}: {SOLVED[how]}"
                for how in SOLVED
                if (states := [state for state, own in self.rates.items() if own == how])
            ],
            "covariance": [sharing] if self.nonlinear and self.linear and self.method != "laplace" else [],
            "method": [f"{self.method} ({METHODS[self.method].title}): {self.why}"],
            **{job: [_described(methods)] for job, methods in self.tried.items() if methods},
            "sampler": [SAMPLERS[self.sampler]] if self.sampler else [],
            "note": self.notes,
        }
        sections["other methods"] = [
            f"{others} apply; {'check --methods' if USES_FLAGS.get() else 'plan.methods'} has them"
        ]
        return [["" if row else heading, text] for heading, texts in sections.items() for row, text in enumerate(texts)]

    def _other_methods(self) -> str:
        lines = []
        for heading, applies in (("Other methods that apply", True), ("Methods that do not", False)):
            by_remark: dict[str, list[str]] = {}
            for name, entry in self.methods.items():
                if entry["applies"] == applies and name != self.method:
                    by_remark.setdefault(entry["remark"], []).append(name)
            if by_remark:
                lines += ["", heading]
            for remark, group in by_remark.items():
                lines.append(
                    _entry(f"  {group[0]}", remark)
                    if len(group) == 1
                    else f"  {', '.join(group)}\n{_entry('', remark)}"
                )
        return printable("\n".join(lines))


def _described(tried: list[str]) -> str:
    *unbiased, last = tried
    return f"tries {listing(unbiased)} on the data, and falls back on {last}" if unbiased else f"only {last} can run"


def _entry(heading: str, text: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=f"{heading:14}", subsequent_indent=" " * 14, break_on_hyphens=False
    )


def _compact(elements: list[str]) -> str:
    """x[0], x[1], x[2], x[3] becomes x[0:4]."""
    groups: dict[str, list[str]] = {}
    for element in elements:
        groups.setdefault(element.partition("[")[0], []).append(element)
    return ", ".join(
        f"{name}[0:{len(group)}]"
        if len(group) > 3 and group == [f"{name}[{i}]" for i in range(len(group))]
        else ", ".join(group)
        for name, group in groups.items()
    )


def make_plan(structure: Structure, requested: str, given: Circumstances) -> Plan:
    program, partition = structure
    method, first_pass, why = choose(structure, requested, given)
    survey = {name: _survey(structure, name) for name in METHODS}
    if reason := method.refusal(structure, first_pass):
        usable = [name for name, entry in survey.items() if entry["applies"] and not METHODS[name].is_smoother]
        best = sorted(
            usable, key=lambda name: (not survey[name]["converges"], name not in ("tf-guided", "tf-adaptive"))
        )
        if method.is_smoother:
            best = ["ffbs", "smooth"] if survey["ffbs"]["applies"] else ["smooth"]
        advice = listing((option("method", name) for name in best[:2]), "or")
        if conditions.diffuse_apart_from_particles(structure):
            advice = "a prior that covers what is plausible, in place of 'diffuse'"
            advice = f"{option('method', 'laplace')}, or {advice}" if survey["laplace"]["applies"] else advice
        raise OptionError(f"{method.name} cannot run this model: {reason}\n  help: use {advice}")

    notes = (
        [] if _converges(structure, method) else [Kind.APPROXIMATE(method=method.name, cost=_cost(structure, method))]
    )
    # A particle smoother's cautions are about points, too.
    moving = partial(conditions.moving_particles, adaptive=first_pass.has_gaussian_particles)
    cautions: tuple[conditions.Caution, ...] = (
        *(() if first_pass.has_gaussian_particles else method.cautions),
        *([moving] if method.samples and method.name != "laplace" else []),
    )
    notes += filter(None, (caution(structure) for caution in cautions))
    if method.samples and partition.linear_as_a_whole and partition.nonlinear:
        notes.append(Kind.LINEAR_AS_A_WHOLE(method="rts" if method.is_smoother else "kf"))
    states, sensors, source = names(program.declared_states), names(program.sensors), program.source
    y_L, y_NL, y_N = (
        [name for name, own in zip(sensors, partition.groups, strict=True) if own == group]
        for group in ("y_L", "y_NL", "y_N")
    )
    return Plan(
        model=program.name,
        linear=[states[index] for index in partition.linear if index < len(states)],
        nonlinear=[states[index] for index in sorted(partition.nonlinear) if index < len(states)],
        y_L=y_L,
        y_NL=y_NL,
        y_N=y_N,
        shared_covariance=partition.shared_covariance,
        rates=_rates(structure),
        reasons={
            states[index]: f"{reason.text} on line {source.line_number(reason.span)}: {source.quote(reason.span)}"
            for index, reason in sorted(partition.reasons.items())
            if index < len(states)
        },
        method=method.name,
        requested=requested,
        forward=first_pass.name if method.is_smoother else None,
        why=why,
        sampler=("nuts" if exact_likelihood(structure) else "pmmh") if program.has_priors else None,
        methods=survey,
        tried={"smooth": _tried(structure, True), "likelihood": _tried(structure, False) * bool(program.params)},
        _findings=notes + [Kind.MODEL(diagnostic=source.render(warning)) for warning in program.warnings],
    )


def _tried(structure: Structure, smooths: bool) -> list[str]:
    unbiased = unbiased_methods(structure, smooths)
    return unbiased + [FALLBACK] * bool(unbiased and not only_laplace_runs(structure))


def _rates(structure: Structure) -> dict[str, str]:
    program = structure.program
    routines = integrations(program.transition.mean)
    integrated = {state for routine in routines for state in routine.states[: len(routine.rates.mean)]}
    return {
        state.name: "integrated" if symbol in integrated else "exact"
        for state, symbol in zip(program.states, program.state_symbols, strict=True)
        if state.flows
    }


def _converges(structure: Structure, method: Method) -> bool:
    one_gaussian = structure.partition.linear_as_a_whole or structure.program.is_deterministic
    return method.converges == "yes" or (method.converges == "if linear" and one_gaussian)


def _cost(structure: Structure, method: Method) -> str:
    heavy = dict.fromkeys(sensor.variable for sensor in structure.program.sensors if sensor.non_gaussian)
    heavy = heavy if structure.program.is_all_normal else {}
    return method.cost + (f". The heavy tails of {quoted(heavy)} are taken by reweighting" if heavy else "")


def _survey(structure: Structure, name: str) -> MethodEntry:
    method, why = resolve(structure, name)
    reason, converges = method.refusal(structure, method.first_pass(structure)), _converges(structure, method)
    if method.name != name:
        remark = why if structure.needs_sampling else f"nothing to sample, so {method.name} runs instead"
    elif converges:
        remark = f"{method.title}: {'converges to the true posterior' if method.samples else 'exact'}"
    else:
        remark = f"{method.title}: {_cost(structure, method)}"
    return {
        "title": METHODS[name].title,
        "applies": not reason,
        "converges": converges and not reason,
        "remark": reason or remark,
    }
