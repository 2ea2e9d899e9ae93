"""The stored form is declared, checked on load, and independent of Python's names."""

import json
from pathlib import Path

import pytest

from craft_stream import InputError
from craft_stream.model import snapshot
from craft_stream.model.last_prices import LastPrices
from craft_stream.model.migrations import SNAPSHOT_VERSION
from tests.support.markets import SMALL, bars_of, engine_for, switching_prices


@pytest.fixture(scope="module")
def engine():
    bars = bars_of(switching_prices(70))
    engine = engine_for(bars, **SMALL)
    for bar in bars:
        engine.update(bar)
    return engine


def stored_forms():
    classes = sorted(snapshot.STORED_CLASSES.items())
    return {tag: " ".join(sorted(kind.form.attributes)) for tag, kind in classes}


def test_the_stored_names_change_only_with_the_snapshot_version(engine):
    pinned = Path(__file__).with_name(f"snapshot_version_{SNAPSHOT_VERSION}.json")
    assert stored_forms() == json.loads(pinned.read_text())


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda last: last.fields.pop("prices"), "last_prices has no prices"),
        (lambda last: last.fields.update(tape=1), "last_prices has an unknown tape"),
        (lambda last: setattr(last, "tag", "tape"), "unknown kind 'tape'"),
    ],
)
def test_a_wrong_field_is_refused_on_load_and_not_at_the_next_bar(engine, spoil, cause):
    _, root = snapshot.parse(engine.snapshot(), engine.settings)
    spoil(root.fields["last"])
    with pytest.raises(InputError, match=cause):
        snapshot.build(root)


def test_an_attribute_that_is_not_declared_is_not_lost_in_silence():
    last = LastPrices(("A",), True, False)
    last.novelty = 1
    with pytest.raises(TypeError, match="novelty"):
        snapshot.dump(last, SNAPSHOT_VERSION, None)


def test_a_renamed_class_and_attribute_read_the_same_bytes(monkeypatch):
    monkeypatch.setattr(snapshot, "STORED_CLASSES", {})

    class Before(snapshot.Stored):
        form = snapshot.StoredForm("thing", "size")

    before = Before()
    before.size = 3
    data = snapshot.dump(before, 1, None)
    with pytest.raises(TypeError, match="a stored tag of its own"):
        type("Twin", (snapshot.Stored,), {"form": Before.form})
    snapshot.STORED_CLASSES.clear()

    class After(snapshot.Stored):
        form = snapshot.StoredForm("thing", size="_length")

    assert vars(snapshot.build(snapshot.parse(data, None)[1])) == {"_length": 3}
