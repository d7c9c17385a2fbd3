"""What an exported filter says of a row. The numbers are part of the header, so they must not change."""

from enum import IntEnum

from clgdsl.runs.diagnostics.monitor import WILD
from clgdsl.runs.diagnostics.readings import LONG_RUN


class Status(IntEnum):
    OK = 0
    NOT_STARTED = 1
    BAD_PARAMS = 2
    BAD_TIME = 3
    BAD_INPUT = 4
    BAD_READING = 5
    OUT_OF_RANGE = 6
    FAILED = 7


MEANINGS = {
    Status.OK: "all is well",
    Status.NOT_STARTED: "the filter has not been initialized",
    Status.BAD_PARAMS: "a param is out of its bounds, or puts a spread or an argument out of range",
    Status.BAD_TIME: "the time is not finite, or is earlier than that of the row before",
    Status.BAD_INPUT: "an input is infinite, or is NAN where it is needed, or a condition has no value",
    Status.BAD_READING: "a reading is infinite, or its distribution cannot give it",
    Status.OUT_OF_RANGE: "this row puts a spread, an argument or an index out of range",
    Status.FAILED: "this row has no finite estimate, or rounding has left no positive covariance",
}


class Trouble(IntEnum):
    LOST_TRACK = 1
    SHUT_OUT = 2
    WILD_READING = 4


SIGNS = {
    Trouble.LOST_TRACK: "the particles have lost the track",
    Trouble.SHUT_OUT: f"the gate has shut out a sensor or a landmark {LONG_RUN} times in a row",
    Trouble.WILD_READING: f"a reading was let in that was over {WILD:g} sds off, so the track may be lost",
}
