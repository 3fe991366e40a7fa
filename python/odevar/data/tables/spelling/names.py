"""What column names and units usually mean."""

import re
import unicodedata

from odevar.data.tables.grid import Cell, as_text


def _words(listing: str) -> frozenset[str]:
    return frozenset(listing.split())


_TIME = _words("time times timepoint zeit uhrzeit temps tiempo tempo tijd tid czas")
_DATE = _words("date dates datetime timestamp datum fecha")
_TIME_UNITS = _words(
    "second seconds sec secs minute minutes mins hour hours hr hrs day days week weeks month "
    "months year years yr sekunden minuten tage stunde stunden woche jahr jour jours heure heures "
    "semaine année minutos día dia días dias hora horas semana año ano giorno anno"
)
# These also stand for susceptible, hare, dead and minimum, so alone they do not name the time.
_SHORT_TIME_UNITS = _words("s ms min h d wk y")
_SINCE_AN_EVENT = _words("elapsed hpi dpi hpf dpf tad")  # hours post infection, and the like
_CALENDAR_UNITS = {
    "week": _words("week weeks wk epiweek yearweek isoweek yrwk yyyyww woche kw semaine semana"),
    "month": _words("month yearmonth yyyymm monat mois mes"),
    "day": _words("day doy"),
    "year": _words("year yr jahr année año ano anno"),
}
_PERIODS = {"week": (52, 53), "month": (12,), "day": (365, 366)}
_HINTS = (
    _TIME | _DATE | _TIME_UNITS | _SINCE_AN_EVENT | _words("epiweek yearweek isoweek yearmonth")
)
_IDENTIFIERS = _words(
    "id subject subj patient animal mouse individual replicate rep sample well run batch group "
    "experiment trial no nr number index row # comment comments note notes remark remarks"
)
_OTHER_UNITS = _words(
    "- count counts n number cases people persons individuals cells thousands percent units unit "
    "au a.u. od cfu rfu ppm ppb mol mmol µmol m mm µm μm um nm cm km g mg µg μg ug ng kg l ml µl "
    "rad deg k c v mv pa kpa bar hz"
)
_BRACKETED = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_ENDS_IN_UNIT = re.compile(r"(?: \(|\[|_)(\w+)[)\]]?$")
_MINUTES_FIRST = re.compile(r"(?<![\w:])(?:(?:mm?|min):(?:ss?|sec)|mins?|minutes?)(?![\w:])")


def same_word(cell: Cell) -> str:
    """A label without the differences that cannot be seen: accents apart, widths and spaces."""
    return " ".join(unicodedata.normalize("NFKC", as_text(cell)).split())


def like_word(cell: Cell) -> str:
    """Also without those that are likely slips: letter case and a full stop."""
    return same_word(cell).casefold().rstrip(".")


def _name_words(name: Cell) -> list[str]:
    bare = _BRACKETED.sub(" ", as_text(name)[:200])
    return re.findall(r"[^\W_]+|[#/]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).casefold())


def names_time(name: Cell) -> bool:
    """Whether this is a usual name for time: "day", "Time (h)", "t_min", but not "T"."""
    words = [word for word in _name_words(name) if word not in ("in", "/", "elapsed", "point")]
    if words == ["time", "of", "day"] or _name_words(name) == ["elapsed"]:
        return True
    if len(words) == 2 and words[1] in _TIME_UNITS | _SHORT_TIME_UNITS | _TIME:
        words.pop()
    if words == ["t"]:
        return as_text(name).startswith("t")  # A capital T may be a temperature or T cells.
    return len(words) == 1 and words[0] in _TIME | _DATE | _TIME_UNITS


def hints_time(name: Cell) -> bool:
    """Whether the name might be that of the time: "days_since_onset", "T", but not "km/hour"."""
    words = _name_words(name)
    if "per" in words or "/" in words:
        return False
    return words in (["t"], ["min"]) or not _HINTS.isdisjoint(words)


def has_time_unit(name: str) -> bool:
    """As "Incubation (h)" has."""
    unit = _ENDS_IN_UNIT.search(name[-200:])
    return unit is not None and is_time_unit(unit[1])


def names_clock_of(clock: str, date: str) -> bool:
    """Whether the two are a pair, such as "Sample time" and "Sample date"."""
    rest = [[w for w in _name_words(name) if w not in _TIME | _DATE] for name in (clock, date)]
    return names_time(clock) or (hints_time(clock) and rest[0] == rest[1])


def counts_minutes(heading: str) -> bool:
    """Whether 1:30 under this name or unit is a minute and a half."""
    text = heading[:200].casefold()
    return bool(_MINUTES_FIRST.search(text)) and not re.search(r"\b(h|hh|hrs?|hours?)\b", text)


def calendar_unit(name: str) -> str:
    """The finest of "week", "month", "day" and "year" that a name speaks of, or nothing."""
    text = re.sub(r"yyyy\W?(ww|mm)\b(?!\W?d)", r"yyyy\1", name[:200].casefold())
    words = {*_name_words(name), *re.findall(r"yyyy(?:ww|mm)\b", text)}
    return next((unit for unit, names in _CALENDAR_UNITS.items() if names & words), "")


def calendar_periods(name: str) -> tuple[int, ...]:
    """The numbers after which a column of this name may start again at 1."""
    return _PERIODS.get(calendar_unit(name), ())


def names_date(name: str) -> bool:
    return not _DATE.isdisjoint(_name_words(name))


def names_identifier(name: str) -> bool:
    words = _name_words(name)
    return bool(words) and (words[-1] == "id" or _IDENTIFIERS.issuperset(words))


def is_time_unit(cell: Cell) -> bool:
    return as_text(cell).strip("()[]").casefold() in _TIME_UNITS | _SHORT_TIME_UNITS


def is_unit(cell: Cell) -> bool:
    text = as_text(cell).casefold()
    if text in _OTHER_UNITS or is_time_unit(text) or _BRACKETED.fullmatch(text):
        return True
    return (
        re.fullmatch(r"[-=:_ ]+|[%°].?|[hms]{1,2}(?::[ms]{1,2})+|[^ /(\[]{1,6}/[^ ]{1,8}", text)
        is not None
    )
