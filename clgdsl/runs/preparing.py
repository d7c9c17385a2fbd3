"""From options to a plan and a job. JAX is not imported here."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from numpy.typing import ArrayLike

from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.program import Program
from clgdsl.compiler.transforms.flow import integrations
from clgdsl.engine.job import Compiled, Job
from clgdsl.errors import OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.options.declaring import several
from clgdsl.options.groups import InferOptions, Seeded, Sizes, Values
from clgdsl.options.params import named_values
from clgdsl.options.points import MeasurementPoint
from clgdsl.options.tables import TableOptions
from clgdsl.planning.candidates import FALLBACK, only_laplace_runs, unbiased_methods
from clgdsl.planning.choice import Circumstances
from clgdsl.planning.methods import METHODS
from clgdsl.planning.parameters import parameter_vector
from clgdsl.planning.plan import Plan, make_plan
from clgdsl.planning.settings import Candidates, Settings, make_settings, unused_sizes
from clgdsl.wording import USES_FLAGS, choices, option

DEFAULT_SIZES = Sizes()
# With any of these, `smooth` is backward simulation over one filter.
OF_A_FILTER = ("lag", "forward", "iterations", "resample_below", "jitter")


class Prepared(NamedTuple):
    plan: Plan
    job: Job
    # On the options.
    findings: list[Finding]


def planned(
    model: Compiled,
    method: str,
    params: Mapping[str, ArrayLike] | None,
    sizes: Sizes = DEFAULT_SIZES,
) -> Plan:
    """The plan for these param values, or, with None, for any."""
    values = tuple(parameter_vector(model.structure.program, params).tolist())
    given = Circumstances(
        None if params is None and values else values,
        sizes.forward and str(sizes.forward),
        sizes.particles or 0,
        names_a_filter(sizes),
    )
    name = method if isinstance(method, str) else repr(method)
    return model.kept(("plan", name, given), lambda: make_plan(model.structure, name, given))


def names_a_filter(options: Sizes) -> bool:
    return any(getattr(options, name, None) is not None for name in OF_A_FILTER)


def candidates_for(model: Compiled, plan: Plan, options: InferOptions, smooths: bool) -> Candidates | None:
    """Returns what to try on the data, unless the plan's method is simply run."""
    structure = model.structure
    is_open = plan.requested == ("smooth" if smooths else "auto") and not names_a_filter(options)
    unbiased = unbiased_methods(structure, smooths) if is_open and not only_laplace_runs(structure) else []
    if plan.method != "laplace" and not unbiased:
        return None
    # Beside laplace alone, a filter takes none of the sizes that were given.
    sizes, filters = options if unbiased else DEFAULT_SIZES, []
    if not only_laplace_runs(structure):
        first = plan.forward if plan.method == "ffbs" else planned(model, "auto", values_of(options), sizes).method
        others = [name for name in (*unbiased, FALLBACK) if unbiased and name not in (first, "laplace")]
        for name in (str(first), *others):
            smoother = "ffbs" if smooths and unbiased else None
            with suppress(OptionError):  # The particles that were given may be too many for it.
                filters.append(make_settings(structure, smoother or name, smoother and name, sizes))
    has_laplace = "laplace" in (plan.method, *unbiased)
    laplace = make_settings(structure, "laplace", "laplace", options) if has_laplace else None
    return Candidates(tuple(filters), laplace, may_grow=options.particles is None, insists=not unbiased)


def values_of(options: Values) -> Mapping[str, ArrayLike]:
    return named_values(options.params)


def make_job(model: Compiled, settings: Settings, options: Seeded, by: str | None = None) -> Job:
    program = model.structure.program
    parameters = parameter_vector(program, values_of(options))
    return Job(
        model,
        settings,
        parameters,
        options.seed,
        by,
        tables=tables_of(program, options),
        gate=getattr(options, "gate", None),
        gate_whole=getattr(options, "gate_whole", False),
        step=options.step,
    )


def tables_of(program: Program, options: Values | MeasurementPoint) -> Mapping[str, Grid]:
    """Reading them imports Arrow, which a model without any can do without."""
    if not (program.tables or options.tables):
        return {}
    from clgdsl.tables.grids import read_tables

    shared = TableOptions(**{name: getattr(options, name, None) for name in ("decimal", "missing")})
    return read_tables(program.tables, options.tables, shared)


def prepare(
    model: Compiled, options: InferOptions, plan: Plan | None = None, paths: bool = False, mixes: bool = False
) -> Prepared:
    """Checks that the options suit the method and each other. `paths` asks a smoother for its trajectories."""
    saved_method, saved_particles = _saved_run(options)
    plan = plan or _plan_to_resume(model, options, saved_method)
    # A checkpoint goes on with its own number of particles, whatever the default has become.
    sizes = replace(options, particles=options.particles or saved_particles) if saved_method == plan.method else options
    settings = make_settings(model.structure, plan.method, plan.forward, sizes)
    job = replace(
        make_job(model, settings, options, options.by),
        quantiles=tuple(dict.fromkeys(several(options.quantiles))),
        predictions=bool(options.predictions or (options.horizon and not model.structure.program.densities)),
        cov=_places_of(model.structure.program, several(options.cov)),
        lag=options.lag,
        candidates=candidates_for(model, plan, options, smooths=True),
    )
    method = METHODS[plan.method]
    for name in (name for name in ("predictions", "gate") if getattr(options, name)):
        refuse_densities(job.program, option(name))
    if options.accuracy and options.checkpoint is not None:
        raise OptionError(
            f"{option('accuracy')} changes the number of particles, which a checkpoint fixes; "
            f"find the number without {option('checkpoint')}, and pass it as {option('particles')}"
        )
    if options.lag is not None and not method.forward:
        raise _use_smooth(f"{option('lag')} needs a smoother, and {method.name} is a filter")
    if options.lag is not None and settings.is_laplace:
        raise OptionError(f"laplace takes all of a series at once, so it takes no {option('lag')}")
    if options.gate and settings.is_laplace and only_laplace_runs(model.structure):
        raise OptionError(f"{option('gate')} needs a filter, and none can cover this model's diffuse states")
    if options.lag and method.weighs_every_pair:
        raise _use_smooth(f"{method.name} needs whole trajectories, so it takes no {option('lag')}")
    if options.checkpoint is not None and method.forward:
        raise OptionError(f"{option('checkpoint')} needs a filter, and {method.name} is a smoother")
    if options.skip_done and options.checkpoint is None:
        raise OptionError(f"{option('skip_done')} needs {option('checkpoint')}")
    unused = unused_sizes(plan, options) + (["accuracy"] if options.accuracy and not method.samples else [])
    findings = [Kind.NO_EFFECT(option=option(name), method=method.name) for name in unused]
    if options.step and not integrations(job.program.expressions("transition")):
        findings.append(Kind.NO_EFFECT(option=option("step"), method="a model that needs no integrator"))
    findings += getattr(job.tables, "findings", ())
    if options.is_shared and not (options.by or mixes):
        findings.append(Kind.NOT_SHARED(when=f"without {option('by')}"))
    return Prepared(plan, with_paths(job) if paths else job, findings)


def refuse_densities(program: Program, work: str) -> None:
    for index in program.densities[:1]:
        name = program.sensors[index].variable
        raise OptionError(f"{work} needs the distribution of '{name}', and density() gives only its log density")


def _places_of(program: Program, wanted: tuple[object, ...]) -> tuple[int, ...]:
    """Finds states and reports, or their elements, among all of them."""
    shown = {place: element for place, element in enumerate(program.states + program.reports) if not element.hidden}
    places: list[int] = []
    for name in ("".join(str(name).split()) for name in wanted):
        # A matrix's row, such as marks[2], is named as in a model.
        row = name.removesuffix("]") + ","
        if not (own := [at for at, e in shown.items() if name in (e.name, e.variable) or e.name.startswith(row)]):
            known = dict.fromkeys(element.variable for element in shown.values())
            raise OptionError(f"{option('cov')} names '{name}', which is no state or report; {choices(name, known)}")
        places += own
    return tuple(dict.fromkeys(places))


def named_covariances(places: tuple[int, ...]) -> int:
    """Returns the size of the covariance matrices, which must have been asked for."""
    if not places:
        raise OptionError(f"no covariances were asked for; name states and reports, as in {option('cov', ['p', 'v'])}")
    return len(places)


def with_paths(job: Job) -> Job:
    method, paths = METHODS[job.settings.method], "--paths" if USES_FLAGS.get() else "result.paths"
    if not method.forward:
        raise _use_smooth(f"{paths} needs a smoother, and {method.name} is a filter")
    if not method.trajectories:
        raise _use_smooth(f"{paths} needs sampled trajectories, and {method.name} draws none")
    if job.lag is not None:
        raise OptionError(f"{paths} are whole trajectories, so they do not go with {option('lag')}")
    return replace(job, paths=True)


def _use_smooth(cause: str) -> OptionError:
    return OptionError(f"{cause}; use {option('method', 'smooth')}")


def _saved_run(options: InferOptions) -> tuple[str | None, int | None]:
    if options.checkpoint is None:
        return None, None
    from clgdsl.runs.checkpoint import saved_run

    return saved_run(Path(options.checkpoint))


def _plan_to_resume(model: Compiled, options: InferOptions, saved: str | None) -> Plan:
    """Makes the plan. With `auto`, a checkpoint goes on with the filter that wrote it."""
    plan = planned(model, options.method, values_of(options), options)
    if options.method != "auto" or not model.structure.needs_sampling:
        return plan
    if saved not in ("mpf", "tf-guided", "tf-adaptive") or saved == plan.method:
        return plan
    resumed = planned(model, saved, values_of(options), options)
    return replace(resumed, _findings=[Kind.RESUMED(saved=saved, method=plan.method), *resumed._findings])
