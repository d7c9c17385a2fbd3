"""Works out from one cell how a date is spelled, as a format for pandas."""

import calendar
import re

CLOCK = re.compile(
    r"(?P<digits>\d\d?:\d\d(:\d\d)?|(?<=\dT)(\d\d){1,3})(?P<fraction>\.\d+)?(?P<half> ?[AP]M)?"
    r"(?P<zone> ?(Z|[-+]\d\d:?\d\d))?",
    re.IGNORECASE,
)
PART = re.compile(r"\d+|[^\W\d]+|%")
NAMES = calendar.month_name[1:], calendar.month_abbr[1:], calendar.day_name[:], calendar.day_abbr[:]
WORDS = {
    name.lower(): directive for directive, names in zip(("%B", "%b", "%A", "%a"), NAMES, strict=True) for name in names
}
FILLERS = ("t", "at", "of", "st", "nd", "rd", "th")
SECONDS_FROM_1900_TO_1970 = 2_208_988_800
BY_LENGTH = {4: "%Y", 8: "%Y%m%d"}


def spelling_of(cell: str, order: str) -> str | None:
    """`order`, such as "dmy", is that of numbers which could be in any. Without a year a cell has no spelling."""
    if re.fullmatch(r"\d{4}-?Q\d", cell):
        return "mixed"
    clock = CLOCK.search(cell)
    sides = [cell[: clock.start()], cell[clock.end() :]] if clock else [cell]
    parts = [part for side in sides for part in PART.findall(side)]
    known = [BY_LENGTH.get(len(part)) if part.isdigit() else WORDS.get(part.lower()) for part in parts]
    short = [part for part, own in zip(parts, known, strict=True) if not own and part.lower() not in FILLERS]
    fields = _fields_left("".join(filter(None, known)), known[:1] == ["%Y"], order, len(short))
    if fields is None or not all(part.isdigit() and len(part) < 3 for part in short):
        return None
    left = iter(fields)
    spelled = (own or (f"%{next(left)}" if part in short else part) for part, own in zip(parts, known, strict=True))
    return (clock_spelling(clock) if clock else "").join(PART.sub(lambda _: next(spelled), side) for side in sides)


def clock_spelling(clock: re.Match[str]) -> str:
    digits, half, zone = clock["digits"], clock["half"] or "", clock["zone"] or ""
    count = digits.count(":") + 1 if ":" in digits else len(digits) // 2
    spelled = (":" * (":" in digits)).join(["%I" if half else "%H", "%M", "%S"][:count])
    return spelled + ".%f" * bool(clock["fraction"]) + re.sub(r"\S+", "%p", half) + re.sub(r"\S+", "%z", zone)


def date_and_clock(cell: str, spelling: str) -> list[tuple[tuple[int, int], str, int]]:
    """Gives the span and spelling of each part of a cell, and the seconds to add to what it is read as."""
    clock = CLOCK.search(cell)
    if clock and clock.start() and clock.end() == len(cell) and spelling.endswith(own := clock_spelling(clock)):
        return [((0, clock.start()), spelling.removesuffix(own), 0), (clock.span(), own, SECONDS_FROM_1900_TO_1970)]
    return [((0, len(cell)), spelling, 0)]


def _fields_left(known: str, year_leads: bool, order: str, count: int) -> str | None:
    """Gives the letters of the `count` short numbers, or None if they make no date with the `known` directives."""
    if re.search(r"(%\w).*\1", known, re.IGNORECASE):
        return None
    has_month, has_year = "%b" in known.lower(), "%Y" in known
    if "%d" in known:
        return None if count else ""
    if has_year and not year_leads and not has_month and order == "ymd":
        return None
    fields = ("ymd" if year_leads else order if order == "ymd" or not has_month else "dmy").replace("m" * has_month, "")
    choices = [days := fields.replace("y", ""), days.replace("d", "")] if has_year else [fields]
    return next((own for own in choices if len(own) == count), None)
