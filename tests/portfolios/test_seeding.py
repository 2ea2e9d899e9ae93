"""Stories of starts and changes. Times are small numbers, and each step takes place at its own."""

import pytest

from craft_stream.portfolios.editing import client_change, lost_changes
from craft_stream.portfolios.seeding import Arrival, Seed
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.protocol import limits
from craft_stream.protocol.positions import Portfolio, PortfolioSettings

START, HANDOVER, FAILOVER, REPLAY = (
    Arrival[n] for n in ("START", "HANDOVER", "FAILOVER", "REPLAY")
)
CLIENT = "client"


def holding(size):
    return Portfolio(quantities={"A": size}) if size else None


def play(steps, current=None):
    """A step is (time, arrival, the file's size or None, when it was saved) or a client's."""
    current, overruled = current or PortfolioSet(), []
    for now, who, size, *saved_at in steps:
        if who == CLIENT:
            version = current.get("desk").version if "desk" in current.portfolios else 0
            changes = client_change(current, "desk", holding(size), version, str(now), now)
            current = current.with_changes(changes)
        else:
            settings = PortfolioSettings(portfolios={"desk": holding(size)} if size else {})
            seed = Seed(settings, *saved_at, who)
            current = current.with_changes(seed.changes(current, now))
            overruled = seed.overruled(current)
    return current, overruled


FIRST = (10, START, 100, 5)
# Each ends with the size in force, its version, and whether the last file is said to be overruled.
STORIES = {
    "a restart changes nothing": ([(20, START, 100, 15)], 100, 1, False),
    "an edit": ([(20, START, 7, 15)], 7, 2, False),
    "an edit undone": ([(20, START, 7, 15), (30, START, 100, 25)], 100, 3, False),
    "taken out of the file": ([(20, START, None, 15)], None, 2, False),
    "no file any more": ([(20, START, None, None)], None, 2, False),
    "an older file": ([(20, START, 10, 4)], 100, 1, True),
    "a replay takes any file": ([(20, REPLAY, 10, 4)], 10, 2, False),
    "a failover, however new the file": ([(20, FAILOVER, 10, 15)], 100, 1, True),
    "a rolling restart": ([(20, HANDOVER, 7, 15)], 7, 2, False),
    "a standby's file from before the start": ([(20, HANDOVER, 10, 6)], 100, 1, True),
    "a standby without the portfolio": ([(20, HANDOVER, None, 15)], 100, 1, True),
    "a standby's old file, just copied": (
        [(20, START, 7, 15), (30, HANDOVER, 100, 25)],
        7,
        2,
        True,
    ),
    "the same file after a client": ([(20, CLIENT, 3), (30, START, 100, 25)], 3, 2, True),
    "no file after a client": ([(20, CLIENT, 3), (30, START, None, None)], 3, 2, False),
    "an edit after a client": ([(20, CLIENT, 3), (30, START, 7, 25)], 7, 3, False),
    "an edit before a client, saved again later": (
        [(20, CLIENT, 3), (30, START, 7, 15), (40, START, 7, 35)],
        *(3, 2, True),
    ),
    "a client's change copied to the file, and changed again": (
        [(20, CLIENT, 3), (30, START, 3, 25), (40, CLIENT, 4), (50, START, 3, 45)],
        *(4, 3, True),
    ),
    "removed by a client": ([(20, CLIENT, None), (30, START, 100, 25)], None, 2, True),
}


@pytest.mark.parametrize(("steps", "size", "version", "warned"), STORIES.values(), ids=STORIES)
def test_a_file_replaces_only_what_is_older(steps, size, version, warned):
    current, overruled = play([FIRST, *steps])
    assert (current.get("desk").portfolio, current.get("desk").version) == (holding(size), version)
    assert bool(overruled) == warned


def test_instruments_follow_the_same_rules():
    current = PortfolioSet()
    for multiplier, arrival, expected in ((50, START, 50), (5, FAILOVER, 50), (25, START, 25)):
        settings = PortfolioSettings(instruments={"ES": {"multiplier": multiplier}})
        current = current.with_changes(Seed(settings, 5, arrival).changes(current, 10))
        assert current.instruments["ES"].multiplier == expected


@pytest.mark.parametrize(
    ("arrival", "saved_at", "is_added"),
    [(START, 15, True), (HANDOVER, 15, True), (START, 4, False), (FAILOVER, 15, False)],
)
def test_only_a_newer_file_adds_a_multiplier(arrival, saved_at, is_added):
    settings = PortfolioSettings(
        portfolios={"desk": holding(100)}, instruments={"A": {"multiplier": 0.1}}
    )
    assert bool(Seed(settings, saved_at, arrival).changes(play([FIRST])[0], 20)) == is_added


def test_a_full_panel_takes_no_more_from_a_file_and_goes_on(monkeypatch):
    monkeypatch.setattr(limits, "STORED_PORTFOLIOS", 1)
    current, _ = play([(10, CLIENT, 1)])
    seed = Seed(PortfolioSettings(portfolios={"another": holding(1)}), 15, START)
    assert (seed.changes(current, 20), seed.overruled(current)) == ({}, ["another"])


def test_what_redis_lost_is_put_back_unless_a_later_change_stands():
    behind, _ = play([FIRST])
    known, _ = play([(20, CLIENT, 2), (30, CLIENT, 3)], behind)
    for found in (PortfolioSet(), behind):
        assert lost_changes(found, known) == known.versions
    assert lost_changes(known, known) == lost_changes(known, behind) == {}
    later = lost_changes(play([(40, CLIENT, 9)], behind)[0], known)["desk"]
    assert (later.portfolio, later.version) == (holding(9), 4)
