"""What an exported function returns. The numbers are part of the header, so they must not change."""

from enum import IntEnum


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
    Status.FAILED: "the filter has no finite estimate for this row",
}
