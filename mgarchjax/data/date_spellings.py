"""The ways of writing one date or time of day."""

import re
import unicodedata

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, 5, None)
    if name[:length] != "jui"  # June or July
}
_FILLER = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b|[年月日]"
)
_TOKEN = re.compile(r"\d+|[a-z]+")
_DATE_CHARACTERS = re.compile(r"[a-z0-9 ,./'-]{5,40}")
_COMPACT = re.compile(r"(1[89]\d\d|2[01]\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_PERIOD = re.compile(r"(?P<year>\d{4})[ -]?(?P<unit>[qm])(?P<count>\d\d?)")
_QUARTER_FIRST = re.compile(r"^(q[1-4])[ /-]?(\d{4})$")
_YEAR_AND_MONTH = re.compile(r"[12]\d{3}[-/]\d\d?|\d\d?[-/][12]\d{3}")
_THREE_NUMBERS = re.compile(r"\d+ ?([-/.]) ?\d+ ?\1 ?\d+\.?|\d{4} +\d\d? +\d\d?")
_CLOCK = re.compile(
    r"(?P<hour>\d\d?):?(?P<minute>\d\d)(:?(?P<second>\d\d([.,]\d+)?))?\s*((?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>[a-z]{1,5}|[a-z]+/[a-z_]+)?"
    r"\s*((?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?( [a-z]{3,5})?"
)

# Splits a day from its time. Written so that both Python and Arrow can run it.
DAY_AND_CLOCK = (
    r"^(?P<day>.*?)(?:(?:[Tt_]|,?\s+)"
    r"(?P<clock>\d\d?:\d\d.*|\d{6}(?:[Zz]|[+-]\d{4})?))?$"
)
_DAY_AND_CLOCK = re.compile(DAY_AND_CLOCK, re.DOTALL)

Day = tuple[int, int, int]
ORDERS = ("dmy", "mdy", "ymd")


def day_readings(text: str) -> dict[str, Day]:
    """(year, month, day) under each order of the fields that the spelling allows.

    The numbers may be out of range. A spelling with one reading gives it under every order.
    """
    text = _plain(text)
    if not _DATE_CHARACTERS.fullmatch(text):
        return {}
    if day := _self_evident_day(text):
        return dict.fromkeys(ORDERS, day)
    tokens = _TOKEN.findall(text)
    if len(tokens) != 3:
        return {}
    if _THREE_NUMBERS.fullmatch(text):
        first, second, third = tokens
        if len(first) == 4:
            return _readings(**dict.fromkeys(ORDERS, (first, second, third)))
        return _readings(
            dmy=(third, second, first), mdy=(third, first, second), ymd=(first, second, third)
        )
    months = [str(_MONTHS[token]) for token in tokens if token in _MONTHS]
    numbers = [token for token in tokens if token.isdigit()]
    if len(months) != 1 or len(numbers) != 2:
        return {}
    year_last, year_first = (numbers[1], months[0], numbers[0]), (numbers[0], months[0], numbers[1])
    if len(numbers[0]) == 4:
        year_last = year_first
    elif len(numbers[1]) == 4 or tokens[0] in _MONTHS:
        year_first = year_last
    return _readings(dmy=year_last, mdy=year_last, ymd=year_first)


def clock_reading(text: str) -> tuple[float, float] | None:
    """Seconds since midnight, and the zone's offset in seconds or NaN. None if it is no time."""
    if not text:
        return 0.0, float("nan")
    match = _CLOCK.fullmatch(text.strip().lower())
    if not match:
        return None
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    offset = 0.0 if match["zone"] in ("z", "utc", "gmt") else float("nan")
    if match["sign"]:
        offset = 3600 * int(match["zone_hours"]) + 60 * int(match["zone_minutes"] or 0)
        offset *= -1 if match["sign"] == "-" else 1
    return 3600 * hour + 60 * minute + second, offset


def month_number(name: str) -> float:
    return _MONTHS.get(_plain(name).rstrip("."), float("nan"))


def is_date(text: str) -> bool:
    """Whether the text is spelled like a date, with or without a time."""
    match = _DAY_AND_CLOCK.match(text.strip()) if len(text) < 80 else None
    return bool(
        match and day_readings(match["day"]) and clock_reading(match["clock"] or "") is not None
    )


def _plain(text: str) -> str:
    text = text.lower()
    if not text.isascii():
        letters = unicodedata.normalize(
            "NFKD", re.sub("[년월일]", " ", re.sub("[‐‑–−]", "-", text))
        )
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return _FILLER.sub(" ", text).strip(" ,'")


def _self_evident_day(text: str) -> Day | None:
    """Compact dates, and months and quarters, which stand for their first day."""
    if match := _COMPACT.fullmatch(text):
        return int(match[1]), int(match[2]), int(match[3])
    if match := _PERIOD.fullmatch(_QUARTER_FIRST.sub(r"\2\1", text)):
        count = int(match["count"])
        return int(match["year"]), 3 * count - 2 if match["unit"] == "q" else count, 1
    tokens = sorted(_TOKEN.findall(text), key=lambda token: (token in _MONTHS, -len(token)))
    if len(tokens) == 2 and tokens[0].isdigit() and len(tokens[0]) in (2, 4):
        if tokens[1] in _MONTHS:
            return _full_year(tokens[0]), _MONTHS[tokens[1]], 1
        if _YEAR_AND_MONTH.fullmatch(text):
            return int(tokens[0]), int(tokens[1]), 1
    return None


def _readings(**candidates: tuple[str, str, str]) -> dict[str, Day]:
    return {
        order: (_full_year(year), int(month), int(day))
        for order, (year, month, day) in candidates.items()
        if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2
    }


def _full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 50 else 2000)
