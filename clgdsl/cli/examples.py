"""Lists the shipped examples, and copies one out."""

from pathlib import Path

from clgdsl.errors import OptionError
from clgdsl.shipped import shipped
from clgdsl.wording import choices, listing


def example_names() -> list[str]:
    return sorted(path.stem for path in shipped("examples").glob("*.clg"))


def catalogue() -> str:
    """Each example's name, beside the first line of its opening comment."""
    lines = [f"{name:14}{_model_lines(name)[0].removeprefix('# ')}" for name in example_names()]
    return "\n".join([*lines, "", "'clgdsl example NAME' copies one into this folder."])


def suggested_commands(name: str) -> list[str]:
    return [line.removeprefix("#   $ ") for line in _model_lines(name) if line.startswith("#   $ ")]


def copy_example(name: str, folder: Path) -> str:
    """A file that differs from the example's is the user's work, so it is never replaced."""
    if name not in example_names():
        raise OptionError(f"there is no example '{name}'; {choices(name, example_names())}")
    files = {folder / path.name: path.read_bytes() for path in sorted(shipped("examples").glob(f"{name}.*"))}
    try:
        for target, content in files.items():
            if target.exists() and target.read_bytes() != content:
                raise OptionError(f"{target} exists and differs from the example; move it, or name a folder with --to")
        folder.mkdir(parents=True, exist_ok=True)
        for target, content in files.items():
            target.write_bytes(content)
    except OSError as error:
        raise OptionError(f"cannot write {error.filename}: {error.strerror}") from None
    return "\n  ".join([f"wrote {listing(map(str, files))}; try:", *suggested_commands(name)])


def _model_lines(name: str) -> list[str]:
    return shipped(f"examples/{name}.clg").read_text(encoding="utf-8").splitlines()
