"""python -m benchmarks [STUDY or STUDY.PART ...]"""

import importlib
import os
import sys
import tempfile
import warnings

import clgdsl

STUDIES = (
    "race",
    "speed",
    "reading",
    "logs",
    "sensors",
    "scaling",
    "shortcuts",
    "compiling",
    "accuracy",
    "defaults",
    "merging",
    "papers",
    "diffuse",
    "fitting",
    "integrating",
    "switching",
    "sampling",
    "judging",
    "exporting",
    "microcontroller",
)

warnings.simplefilter("ignore", clgdsl.ClgWarning)
for argument in sys.argv[1:] or STUDIES:
    study, _, wanted = argument.partition(".")
    parts = importlib.import_module(f"benchmarks.{study}").PARTS if study in STUDIES else []
    parts = [part for part in parts if wanted in ("", part.__name__)]
    if not parts:
        sys.exit(f"there is no study '{argument}'; choose from {', '.join(STUDIES)}")
    for part in parts:
        # Each starts with nothing compiled.
        with tempfile.TemporaryDirectory() as os.environ["CLGDSL_CACHE"]:
            part()
