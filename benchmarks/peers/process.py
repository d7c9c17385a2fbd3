"""Talks to the process in which `particles` runs."""

import json
import subprocess
from functools import cache
from typing import Any

from benchmarks.common import ROOT


@cache
def _process() -> subprocess.Popen[str]:
    command = [ROOT / ".venv-particles" / "bin" / "python", "-m", "benchmarks.peers.with_particles"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT)


def ask(function: str, *arguments: Any) -> tuple[float, Any]:
    """The seconds that this function of with_particles.py took, and its result."""
    peer = _process()
    print(json.dumps([function, *arguments]), file=peer.stdin, flush=True)
    return json.loads(peer.stdout.readline())


def with_particles(kind: str, name: str, y: Any, count: int, seed: int) -> tuple[float, Any]:
    return ask("moments", kind, name, y.tolist(), count, seed)
