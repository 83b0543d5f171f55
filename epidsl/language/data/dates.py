"""Dates as spreadsheets write them, and the time between them in a model's unit."""

import calendar
import re
from collections.abc import Iterator
from datetime import datetime, timedelta

_MONTHS = re.findall(
    r"\w+", "january february march april may june july august september october november december"
)
_CLOCK = re.compile(
    r"(?:T|,? )(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)? ?(?:Z|UTC|GMT|([-+]\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_DAYS_IN = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "fortnight": 14}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12, "decade": 120}
_DAYS_IN_MONTH = 365 / 12  # on average, so that twelve make a year
_SERIAL_START = datetime(1899, 12, 30)


def date_readings(text: str) -> dict[str, datetime]:
    """Return the date under each order of day, month and year that `text` allows."""
    text, clock = _WEEKDAY.sub("", text), timedelta()
    if found := _CLOCK.search(text):
        text, clock = text[: found.start()], _time_of_day(found)
    dates = {}
    for order, (year, month, day) in _candidates(text.lower()):
        try:
            if order == "week":
                dates[order] = datetime.fromisocalendar(year, month, day) + clock
            else:
                dates[order] = (
                    datetime(year + (2000 if year < 69 else 1900 if year < 100 else 0), month, day) + clock
                )
        except (ValueError, OverflowError):
            continue
    return dates


def looks_like_date(text: str) -> bool:
    return len(text) < 50 and bool(date_readings(text))


def serial_date(days: float) -> datetime:
    """Return the date for a spreadsheet's own count of days."""
    return _SERIAL_START + timedelta(days=days)


def _time_of_day(found: re.Match[str]) -> timedelta:
    hour, minute, second, half, zone, zone_minutes = found.groups()
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    offset = timedelta(hours=int(zone), minutes=int(zone[0] + (zone_minutes or "0"))) if zone else timedelta()
    return (
        timedelta(hours=hours, minutes=int(minute), seconds=float((second or "0").replace(",", "."))) - offset
    )


def _candidates(text: str) -> Iterator[tuple[str, tuple[int, int, int]]]:
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        yield "ymd", (int(found[1]), 3 * int(found[2]) - 2, 1)
    elif found := re.fullmatch(r"(\d{4})-?w(\d\d?)", text):
        yield "week", (int(found[1]), int(found[2]), 1)
    elif found := re.fullmatch(r"(\d{4})[-/m](\d\d?)|((?:19|20)\d\d)(\d\d)(\d\d)", text):
        year, month, *rest = (int(part) for part in found.groups() if part)
        yield "ymd", (year, month, rest[0] if rest else 1)
    elif found := re.fullmatch(r"(\d{4}|\d\d?)([-/.年]) ?(\d\d?)(?:\2|月) ?(\d{4}|\d\d?)[.日]?", text):
        first, second, third = int(found[1]), int(found[3]), int(found[4])
        if len(found[1]) == 4:
            yield "ymd", (first, second, third)
        elif len(found[4]) > 1:
            yield "dmy", (third, second, first)
            if found[2] != ".":
                yield "mdy", (third, first, second)
            if len(found[1]) == len(found[4]) == 2:
                yield "short ymd", (first, second, third)
    else:
        yield from _with_month_name(re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)))


def _with_month_name(words: list[str]) -> Iterator[tuple[str, tuple[int, int, int]]]:
    numbers = [word for word in words if re.fullmatch("[0-9]{1,4}", word)]
    months = [
        n for word in words for n, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)
    ]
    if len(months) != 1 or len(numbers) != len(words) - 1:
        return
    if len(numbers) == 1 and len(numbers[0]) == 4:
        yield "named", (int(numbers[0]), months[0], 1)
    elif len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        yield "named", (int(year), months[0], int(day))


def elapsed(dates: list[datetime], start: datetime, unit: str) -> list[float] | None:
    """Return the time of each date since `start`.

    The unit is one such as `day` or `2 weeks`; others give None.
    """
    found = re.fullmatch(r"([1-9]\d{0,5})?[ -]?([a-z]+?)s?", unit.strip().lower())
    if not found or found[2] not in _DAYS_IN | _MONTHS_IN:
        return None
    count, name = int(found[1] or 1), found[2]
    if name in _MONTHS_IN and _are_monthly([start, *dates]):
        months = (12 * (date.year - start.year) + date.month - start.month for date in dates)
        return [passed / (count * _MONTHS_IN[name]) for passed in months]
    days = count * (_DAYS_IN.get(name) or _MONTHS_IN[name] * _DAYS_IN_MONTH)
    return [(date - start) / timedelta(days=1) / days for date in dates]


def are_different_units(one: str, other: str) -> bool:
    names = {unit.strip().lower().removesuffix("s") for unit in (one, other)}
    return len(names) == 2 and names <= {*_DAYS_IN, *_MONTHS_IN}


def _are_monthly(dates: list[datetime]) -> bool:
    ends = all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates)
    return len({date.time() for date in dates}) == 1 and (ends or len({date.day for date in dates}) == 1)
