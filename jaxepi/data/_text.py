"""Tidying, comparing and quoting the text of cells."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\u00ad\u200b\u200e\u200f\ufeff]")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_DASHES = dict.fromkeys([0x2010, 0x2011, 0x2012, 0x2013, 0x2014, 0x2212], ord("-"))
_TO_ASCII = _FULL_WIDTH | _DASHES | {0x2019: ord("'")}

# Words that mark what a column holds, as `words` spells them.
_WORDS = {
    "year": "year years yr jahr meldejahr annee ano anno anio jaar ar rok 年",
    "month": "month months monat mois mes mese maand manad 月",
    "week": "week weeks wk epiweek isoweek mmwrweek yearweek yearwk woche meldewoche kalenderwoche kw semaine semana "
    "settimana vecka veckonummer uge uke 周 週",
    "epi week": "epi epiweek epidemiological epidemiologica",
    "iso week": "woche meldewoche kalenderwoche kw settimana vecka veckonummer uge uke",
    "day": "day days tag jour dia giorno dag 日",
    "hour": "hour hours",
    "start": "start starts starting begin begins beginning commencing from first wc beginn anfang von debut inicio "
    "inizio desde",
    "end": "end ends ending ended to until last ende bis fin fine hasta",
    "of a case": "id uid caseid identifier age alter edad idade leeftijd alder 年龄",
    "date": "date datum data fecha 日期 日付",
    "time": "t time times hour hours",
    "total": "total totals totale totalt totaal sum summe subtotal gesamt insgesamt all overall nation national "
    "合计 总计 合計",
}
# What may stand around "start" in a name without spaces, as in weekstartdate or Wochenbeginn.
_RUN_TOGETHER = re.compile(
    r"(\w*(week|wk|period|date|wochen|month))?(start|begin|anfang)(n?ing|n|s)?(date|dt|datum|day)?"
)
# Marks that do not tell two labels apart: not the point in 1.5, nor the signs in 0-4, 65+ and <5.
_IDLE_MARKS = re.compile(r"(?<!\d)[. ]|[. ](?!\d)|(?<=[^\W\d])['-](?=[^\W\d])|[,*]$|,(?=\D)")
_QUALIFIERS = {"iso", "mmwr", "epi", "number"}


def tidy(text: str) -> str:
    """Drop what a reader cannot see: padding, control codes, and how an accent is stored."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def plain(text: str) -> str:
    """ASCII for full-width digits and typeset dashes. NFKC would also turn a footnote mark into a digit."""
    return text if text.isascii() else text.translate(_TO_ASCII)


def fold(text: str) -> str:
    """The form in which two names are the same name."""
    return " ".join(plain(tidy(text)).casefold().replace("_", " ").split())


def spelling(label: str) -> str:
    """The form in which two labels may well be one, written with other capitals, accents or punctuation."""
    # Only Latin, Greek and Cyrillic accents: in Japanese, a mark makes another letter.
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", fold(label)))
    return _IDLE_MARKS.sub("", bare)


def words(text: str) -> list[str]:
    """Lower-case words without accents, split at camelCase too."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    bare = "".join(letter for letter in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(letter))
    return re.findall(r"[^\W\d_]+", bare.casefold())


def mentions(text: str, meaning: str) -> bool:
    return not set(words(text)).isdisjoint(_WORDS[meaning].split())


def means(text: str, meaning: str) -> bool:
    """Whether the text says nothing else: "week" does, "cases per week" does not."""
    return len(set(words(text)) - _QUALIFIERS) == 1 and mentions(text, meaning)


def names_a_start(text: str) -> bool:
    """Whether a column says that its dates begin their periods, as PeriodStartDate, weekstart and "Week of" do."""
    parts = words(text)
    says_so = mentions(text, "start") or any(map(_RUN_TOGETHER.fullmatch, parts))
    is_idiom = parts[-2:] in (["week", "of"], ["month", "of"]) or parts[:2] == ["w", "c"] or parts == ["weekof"]
    return (says_so or is_idiom) and not mentions(text, "end")


def names_a_time(text: str) -> bool:
    return any(means(text, meaning) for meaning in ("date", "time", "day", "week", "month", "year"))


def unit_named(text: str) -> str | None:
    """The unit of time that the text mentions, if it mentions just one."""
    units = [unit for unit in ("hour", "day", "week", "month", "year") if mentions(text, unit)]
    return units[0] if len(units) == 1 else None


def describes_a_case(name: str) -> bool:
    """Whether a column is an id or an age, as in a line list, and so holds no counts."""
    telling = [word for word in words(name) if not means(word, "year") and word != "in"]
    # A number after the word makes an age group, as in cases_age_65.
    return bool(telling) and mentions(telling[-1], "of a case") and not re.search(r"\d", name)


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[str], most: int = 5) -> str:
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def choices(wanted: str, options: Iterable[str]) -> str:
    """The end of a message about a name that was not found."""
    by_fold = {fold(option): option for option in options}
    nearest = difflib.get_close_matches(fold(wanted), list(by_fold)[:10_000], n=1)
    hint = f"Did you mean {quote(by_fold[nearest[0]])}? " if nearest else ""
    return f"{hint}Choose from {listing(map(quote, by_fold.values()), 30)}."
