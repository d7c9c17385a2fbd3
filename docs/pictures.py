"""Runs the examples and tutorials as a reader would, and keeps their pictures: python docs/pictures.py [NAME ...]"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from clgdsl.cli.examples import example_names, suggested_commands
from clgdsl.processes import THREADS

DOCS = Path(__file__).parent
TUTORIALS = ("navigation", "time-series", "epidemics", "checking")


def keep(picture: Path, name: str, width: int) -> None:
    image = Image.open(picture).convert("RGB")
    image.thumbnail((width, 4 * width), Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(DOCS / "images" / name, optimize=True)


def make(name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if name in TUTORIALS:
            text = (DOCS / f"{name}.md").read_text("utf-8")
            for title, code in re.findall(r'(?ms)^```clg title="(.*?)"\n(.*?)^```', text):
                Path(folder, title).write_text(code, "utf-8")
            commands, pictures = re.findall(r"(?m)^\$ (.*)", text), re.findall(rf"images/{name}-(.*?\.png)", text)
        else:
            commands, pictures = [f"clgdsl example {name}", *suggested_commands(name)], [f"{name}.png"]
        for command in commands:
            done = subprocess.run(command, shell=True, cwd=folder, check=True, capture_output=True, text=True)
            print(f"$ {command}\n{done.stdout * (name in TUTORIALS)}{done.stderr}", end="", flush=True)
        for picture in pictures:
            keep(Path(folder, picture), *((f"{name}-{picture}", 1200) if name in TUTORIALS else (picture, 900)))


if __name__ == "__main__":
    THREADS.map(make, sys.argv[1:] or [*TUTORIALS, *example_names()])
