"""Brings local times, and times with the abbreviation of a zone, to UTC."""

import re
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.tables.batch import Times
from clgdsl.tables.cells import Cells, flags
from clgdsl.wording import option

# Only abbreviations with one common meaning.
ZONES = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
# Capitals after the clock, unless they are half of a day, a month or a weekday.
ZONE_NAME = re.compile(
    r":\d\d(?:\.\d+)?(?:\s*[AaPp][Mm])?\s*"
    r"(?![AP]M|JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC|MON|TUE|WED|THU|FRI|SAT|SUN)([A-Z]{3,5})\b"
)
HOUR = 3600
# For each series, from the hour before the clocks go back: its latest instant, and its least and largest step.
Pace = dict[str, list[float]]


def with_offsets(cells: Cells, name: str, text: pa.Array, shapes: list[str], has_zone: bool) -> pa.Array:
    """Turns the abbreviations in these `shapes` of cells into offsets. If the user names the zone, others can go."""
    for zone in {found[1] for shape in shapes if (found := ZONE_NAME.search(shape))}:
        pattern = rf"([\dMm])\s*{zone}\b"
        if zone not in ZONES and not has_zone:
            cause = "{} has a time zone that is unknown, or has several meanings"
            advice = f"name the zone with {option('timezone', 'Australia/Sydney')}, or write offsets such as +11:00"
            cells.refuse(name, flags(pc.match_substring_regex(text, pattern)), cause, advice)
        text = pc.replace_substring_regex(text, pattern, rf"\1 {ZONES[zone]:+03}:00" if zone in ZONES else r"\1")
    return text


def from_local(cells: Cells, name: str, local: Times, zone: str, series: pa.Array | None, pace: Pace) -> Times:
    """In the hour that comes twice, a time that does not rise is the later one if that keeps the series' pace."""
    early, late = _in_utc(local.whole, zone, summer=True), _in_utc(local.whole, zone, summer=False)
    skipped = np.iinfo(np.int64).min
    cells.refuse(name, early == skipped, f"{{}} does not exist in {zone}: the clocks skip it")
    whole, is_near = early.copy(), _in_utc(local.whole + HOUR, zone, summer=False) > early + HOUR
    for row in np.flatnonzero((early != late) | is_near).tolist():
        key = "" if series is None else str(series[row])
        first, second = early[row] + local.rest[row], late[row] + local.rest[row]
        latest, *steps = pace[key] if key in pace and first < pace[key][0] + 2 * HOUR else [-np.inf]
        if first <= latest and first < second:
            # The later reading is the nearer to a step that reaches half way between the two.
            verdicts = {step >= (first + second) / 2 - latest for step in steps or [0.0]}
            if len(verdicts) > 1:
                advice = "write the times with their offsets from UTC, such as +01:00"
                raise cells.error(
                    name, row, "{} comes twice on that night, and the rows do not show which it is", advice
                )
            whole[row] = late[row] if True in verdicts else early[row]
        now = float(whole[row] + local.rest[row])
        steps += [now - latest] if 0 <= now - latest < np.inf else []
        pace[key] = [max(now, latest), *([min(steps), max(steps)] if steps else [])]
    return Times(whole, local.rest, local.ticks_per_unit, dated=True)


def _in_utc(seconds: np.ndarray, zone: str, summer: bool) -> np.ndarray:
    import pandas as pd

    local = pd.DatetimeIndex(seconds.astype("M8[s]"))
    aware = local.tz_localize(ZoneInfo(zone), ambiguous=np.full(len(local), summer), nonexistent="NaT")
    return aware.tz_convert(None).to_numpy().astype("M8[s]").view(np.int64)
