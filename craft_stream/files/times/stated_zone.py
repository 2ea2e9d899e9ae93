"""The time zone that a file states: in a column's name, a title, a comment or its metadata."""

import re
from collections.abc import Iterable
from datetime import UTC, timezone, tzinfo
from itertools import pairwise
from typing import NamedTuple

from craft_stream.files.cells.vocabulary import role_of
from craft_stream.files.formats.sample import Sample
from craft_stream.files.times.zones import find_zone, zone_of_city

_IANA = r"[A-Za-z]+(?:/[A-Za-z_]+)+"
_OFFSET = r"(?<![a-z])(?:utc|gmt) ?[-+][\d:]+"
_ZONE_IN_NAME = re.compile(rf"{_IANA}|{_OFFSET}|[a-z]+", re.I)
_UNMISTAKABLE = re.compile(rf"{_IANA}|{_OFFSET}", re.I)
_LABEL = re.compile(r"(?:time[-_ ]?zone(?:_?name)?|(?<![a-z])tz|zeitzone)(?![a-z])", re.I)
_PHRASE = re.compile(r"\b(?:times|timestamps|dates)\b.{0,12}?\b(?:are|in)\b", re.I)
_CLOCK_TIME = re.compile(r"(?<![-+\d])\d\d?:\d\d")
_LONG_NAMES = {"central europe": "cet ", "eastern europe": "eet ", "australian eastern": "aest "}


class StatedZone(NamedTuple):
    text: str
    zone: tzinfo | None
    """None if the text names no one zone, as with IST."""


def zone_in_name(name: str) -> StatedZone | None:
    """As in ``Time (EET)``. Refinitiv marks GMT with [G]."""
    if name.endswith("[G]"):
        return StatedZone(name, UTC)
    for word in _ZONE_IN_NAME.findall(name):
        if len(word) > 1 and not role_of(word) and (zone := find_zone(word)):
            return StatedZone(word, zone)
    if bracketed := re.search(r"[(\[](.+)[)\]]", name):
        zone = zone_of_city(re.sub(r"(?i) time$", "", bracketed[1]))
        if zone or re.fullmatch("[A-Z]{2,3}T", bracketed[1]):
            return StatedZone(bracketed[1], zone)
    return None


def zone_beside_rows(sample: Sample, names: list[str], time_at: int) -> StatedZone | None:
    """From a column of zones, a row of units, or the notes above the header."""
    for column, name in enumerate(names):
        if _LABEL.search(name) and (texts := sorted(set(sample.texts(column)) - {""})):
            if len(texts) > 1 and all(map(_zone_in_words, texts)):
                zones = set(map(_zone_in_words, texts))
                return StatedZone(" or ".join(texts[:3]), zones.pop() if len(zones) == 1 else None)
            if len(texts) == 1:
                return StatedZone(texts[0], _zone_in_words(texts[0]))
    for row in sample.above[1:]:
        unit = row[time_at].strip("()[]") if time_at < len(row) else ""
        if len(unit) > 2 and (zone := find_zone(unit)):
            return StatedZone(unit, zone)
    titles = (row for row in sample.above if not any(role_of(cell) == "time" for cell in row))
    return _zone_in_notes([*sample.table.notes(), *map(" ".join, titles)])


def _zone_in_notes(notes: Iterable[str]) -> StatedZone | None:
    unclear = None
    for note in notes:
        note = note[:300]
        if label := _LABEL.search(note):
            text = note[label.end() :].strip(" :=,;\t\"'")
            if zone := _zone_in_words(text):
                return StatedZone(text, zone)
            unclear = unclear or (StatedZone(text, None) if text else None)
        elif _CLOCK_TIME.search(note):
            continue  # The zone of "Exported at 10:00 CET" need not be that of the rows.
        elif (phrase := _PHRASE.search(note)) and (zone := _zone_in_words(note[phrase.end() :])):
            return StatedZone(note, zone)
        else:
            for word in _UNMISTAKABLE.findall(note):
                if zone := find_zone(word):
                    return StatedZone(word, zone)
    return unclear


def _zone_in_words(text: str) -> tzinfo | None:
    """A region is preferred to an offset, since "(GMT-5) Eastern" keeps daylight saving."""
    text = text.lower()
    for long_name, short_name in _LONG_NAMES.items():
        text = text.replace(long_name, short_name)
    words = _ZONE_IN_NAME.findall(text)
    pairs = [f"{one} {other}" for one, other in pairwise(words)]
    found = [*map(find_zone, [text, *words]), *map(zone_of_city, [*pairs, *words])]
    zones = [zone for zone in found if zone]
    return min(zones, key=lambda zone: isinstance(zone, timezone), default=None)
