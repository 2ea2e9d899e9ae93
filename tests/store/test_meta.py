from dataclasses import replace

from craft_stream.model.settings import ModelSettings
from craft_stream.store.meta import fingerprint
from craft_stream.store.recovery import define


def model(**values):
    return ModelSettings.parse(values)


def test_spelling_out_a_default_keeps_the_fingerprint():
    assert fingerprint(model(window=10, horizons="1,2,3,4,5,6,7,8,9,10")) == fingerprint(model())


def test_other_settings_have_other_fingerprints():
    variants = [{}, {"window": 9}, {"horizons": "1,5"}, {"preset": "paper"}, {"seed": 1}]
    assert len({fingerprint(model(**values)) for values in variants}) == len(variants)


def test_a_setting_that_a_later_release_adds_changes_nothing():
    class Later(ModelSettings):
        novelty: int = 3

    assert fingerprint(Later.parse({"window": 5})) == fingerprint(model(window=5))
    assert fingerprint(Later.parse({"window": 5, "novelty": 4})) != fingerprint(model(window=5))


def test_stored_settings_may_lack_new_keys_and_hold_retired_ones():
    stored = define(["A"], None, False, "test", model(window=5))
    stored = replace(stored, settings={"window": 5, "retired": True})

    assert stored.changed_settings(model(window=5)) == []
    assert stored.changed_settings(model(factors=3)) == ["factors", "window"]
