"""From a model and options to files in a folder."""

import hashlib
import re
import shlex
from pathlib import Path
from typing import NamedTuple

from clgdsl.backend.function import without_garbage_collection
from clgdsl.backend.graph import UnsupportedError
from clgdsl.engine.job import Compiled, Job
from clgdsl.errors import OptionError
from clgdsl.export.arithmetic import as_exported
from clgdsl.export.checking import Gap, largest_gap
from clgdsl.export.functions import Functions, Printed
from clgdsl.export.refusals import conditions_on_labels, unsupported_calls
from clgdsl.export.sources import described, source_files
from clgdsl.export.spelling import c_name
from clgdsl.files import whole_file
from clgdsl.findings import Finding, Kind
from clgdsl.kernels.precision import DOUBLE, SINGLE, Precision, float64
from clgdsl.language.diagnostics import Fault
from clgdsl.options.declaring import several
from clgdsl.options.groups import ExportOptions, InferOptions, Late
from clgdsl.options.params import ParamDraws
from clgdsl.options.tables import MergingOptions
from clgdsl.planning.parameters import parameter_values
from clgdsl.processes import GRAPHS
from clgdsl.runs.preparing import prepare
from clgdsl.wording import flag, listing, option

# A file of one of these names would hide the example, or a header of C or POSIX.
TAKEN_FILES = """
    main aio alloca assert complex cpio ctype dirent dlfcn endian errno fcntl features fenv float fmtmsg fnmatch ftw
    glob grp iconv immintrin inttypes iso646 langinfo libgen limits locale malloc math memory monetary mqueue netdb
    poll pthread pwd regex sched search semaphore setjmp signal spawn stdalign stdarg stdatomic stdbit stdbool
    stdckdint stddef stdint stdio stdlib stdnoreturn string strings syslog tar termios tgmath threads time uchar
    unistd utime wchar wctype wordexp xmmintrin
"""
TAKEN_NAMES = TAKEN_FILES.split()


class Exported(NamedTuple):
    job: Job
    paths: list[Path]
    # On the options.
    findings: list[Finding]
    gap: Gap | None

    def __str__(self) -> str:
        checked = f"checked: {self.gap}\n" if self.gap else ""
        return f"{checked}wrote {listing(map(str, self.paths))}: {described(self.job)}"


def export(model: Compiled, options: ExportOptions) -> Exported:
    if isinstance(options.params, ParamDraws):
        raise OptionError("an exported filter takes one value for each param, not draws; use those of a fit")
    name, folder = _name(model, options.name), Path(options.folder)
    plan, job, findings = prepare(model, InferOptions.of(options, data={}))
    if job.settings.forward:
        raise OptionError(f"only a filter can be exported, and {plan.method} is a smoother")
    precision = SINGLE if options.precision == "single" else DOUBLE
    functions, printed = _printed(as_exported(job, precision), precision)
    gap = None
    if options.check is not None:
        gap, notes = largest_gap(job, functions, options, options.check)
        findings += notes
    elif precision == SINGLE:
        findings.append(Kind.UNCHECKED(option=option("check", "log.csv")))
    texts = source_files(job, printed, name, _command(job, options, name), options.example)
    paths = {folder / file: _signed(file, text) for file, text in texts.items()}
    try:
        for path in paths:
            if path.exists() and not _is_as_exported(path):
                raise OptionError(f"{path} was edited, or not made by export; move it away, or choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"cannot write to {error.filename}: {error.strerror}") from None
    for path, text in paths.items():
        with whole_file(path) as file:
            file.write(text.encode())
    return Exported(job, list(paths), findings, gap)


def _printed(job: Job, precision: Precision) -> tuple[Functions, Printed]:
    source = job.program.source
    if faults := list(conditions_on_labels(job.program)):
        raise source.error(faults)
    with GRAPHS, float64(), without_garbage_collection():
        try:
            return (functions := Functions(job, precision)), functions.printed()
        except Fault as fault:
            raise source.error([fault.diagnostic]) from None
        except UnsupportedError as error:
            if faults := list(unsupported_calls(job.program, error)):
                raise source.error(faults) from None
            raise OptionError(f"{job.settings.method} cannot be written as C for this model: it uses {error}") from None


def _name(model: Compiled, given: str | None) -> str:
    program = model.structure.program
    if given is None:
        name = c_name(program.title or Path(program.source.name).stem.strip("<>")).rstrip("_")
        return f"{name}_model" if name.lower() in TAKEN_NAMES else name
    if not (isinstance(given, str) and re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", given)):
        raise OptionError(f"{option('name')} must be a name in C, such as my_filter, but it is {given!r}")
    if given.lower() in TAKEN_NAMES:
        raise OptionError(f"{option('name')} cannot be '{given}', since C programs already have a file of that name")
    return given


def _command(job: Job, options: ExportOptions, name: str) -> str:
    """Writes the command that makes the same files. It holds no folder, since that differs between machines."""
    program, usual = job.program, parameter_values(job.program, job.program.default_parameters)
    words = ["clgdsl", "export", Path(program.source.name).name, "--name", name, "--method", job.settings.method]
    for param, value in parameter_values(program, job.parameters).items():
        words += ["--set", f"{param}={value}".replace(" ", "")] if value != usual[param] else []
    for table, given in (options.tables or {}).items():
        words += ["--table", f"{table}={Path(given).name if isinstance(given, str | Path) else 'FILE'}"]
    left_out = {"folder", "name", "method", "params", "tables", "check", *MergingOptions.declared(), *Late.declared()}
    for own in options.declared():
        if own not in left_out and (value := getattr(options, own)) != getattr(ExportOptions, own):
            words += [flag(own)] + ([] if value is True else [",".join(map(str, several(value)))])
    return shlex.join(words)


def _signed(file: str, text: str) -> str:
    """Adds a last line by which a later export knows that nobody's work would be lost with the file."""
    line = f"Made by clgdsl export, which replaces this file only while it has the checksum {_checksum(text)}."
    return text + (f"# {line}\n" if file.endswith(".txt") else f"/* {line} */\n")


def _checksum(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=6).hexdigest()


def _is_as_exported(path: Path) -> bool:
    text = path.read_text(errors="replace")
    return text == _signed(path.name, "".join(text.splitlines(keepends=True)[:-1]))
