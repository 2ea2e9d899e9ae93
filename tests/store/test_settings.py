import pytest

from craft_stream.errors import InputError
from craft_stream.store.keys import panel_keys
from craft_stream.store.settings import PanelSettings, StoreSettings


@pytest.mark.parametrize("name", ["", "a}b", "a b", "a\n", "-a", "é", "a*", "a" * 65])
def test_a_name_that_could_break_out_of_a_key_is_refused(name):
    with pytest.raises(InputError, match="panel name"):
        PanelSettings.parse({"panel": name})
    with pytest.raises(InputError, match="panel name"):
        panel_keys(name)


def test_state_is_kept_in_one_place():
    with pytest.raises(InputError, match="not both"):
        StoreSettings.parse({"redis": "redis://127.0.0.1", "state_dir": "here"})


def test_the_url_stays_out_of_a_repr():
    assert "hunter2" not in repr(StoreSettings(redis="redis://:hunter2@127.0.0.1"))
