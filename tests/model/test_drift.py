import numpy as np

from craft_stream.model.monitoring import drift


def test_the_compiled_core_detects_what_rivers_public_class_does():
    values = np.abs(np.random.default_rng(0).normal(size=1500)) * np.repeat([1, 3, 1], 500)
    first_alarms = [
        next(i for i, value in enumerate(values) if detect(value))
        for detect in (drift._adwin(), drift._public_adwin())
    ]
    assert 500 < first_alarms[0] == first_alarms[1] < 600
