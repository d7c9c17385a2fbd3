"""Takes one raw row at a time through the same machine code as a file's rows, with every array in place beforehand."""

import numpy as np

from clgdsl.engine.forward import Forward
from clgdsl.engine.job import Job
from clgdsl.engine.records import Rows
from clgdsl.engine.step.admit import Field, compiled_admission
from clgdsl.engine.step.row_checks import RowChecks


class Stepper:
    """Reads `numbers`, `history` and `state`, and fills the rest. It serves one thread at a time."""

    def __init__(self, job: Job, fields: tuple[Field, ...]) -> None:
        (admission, admitting), checks = compiled_admission(job, fields), RowChecks.of(job)
        filtering, span = Forward.of(job).driver, np.array([[0, 1]], np.int64)
        numbers, history, state = np.zeros((1, len(fields))), admitting.blank[None].copy(), filtering.blank[None].copy()
        listings = admission.listings(job.tables)
        self._admit, (next_history, admitted) = admitting.chunk.bound(span, history, numbers, listings)
        self._check, broken = None, np.zeros(1)
        if checks.checks:
            self._check, (_, broken) = checks.driver.chunk.bound(span, np.zeros((1, 1)), admitted.packed, job.constants)
        rows = Rows.of(admitted.packed, job.key(""))
        self._step, (next_state, outputs) = filtering.chunk.bound(span, state, rows, job.constants)
        self.numbers, self.history, self.state = numbers[0], history[0], state[0]
        self.packed, self.time, self._fault, self._broken = admitted.packed[0], admitted.time, admitted.fault, broken
        self._unlisted, self._readings = admitted.unlisted, self.packed[-len(job.program.sensors) :]
        self.places = admitted.places
        self.next_history, self.next_state, self.outputs = next_history[0], next_state[0], outputs

    def admits(self) -> bool:
        """Packs the row, and tells whether it has no fault and no label that is not listed."""
        self._admit()
        return not (self._fault[0] or (self._unlisted and any(key[0, 0] == key[0, 0] for key in self._unlisted)))

    def steps(self, measures: bool) -> bool:
        """Filters the packed row, and tells whether it passed its checks and any gate."""
        if not measures:
            self._readings[:] = np.nan
        if self._check:
            self._check()
            if self._broken[0]:
                return False
        self._step()
        return self.outputs.admitted is None or self.outputs.admitted.tobytes() == self.packed.tobytes()
