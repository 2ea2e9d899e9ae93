"""Loading the compiled kernels ahead of time."""

import numpy as np

from craft_stream.market.bars import Bar, Inputs
from craft_stream.market.events import Event
from craft_stream.market.times import HOUR
from craft_stream.model.craft.wide_svd import WideSVD
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings


def warm_kernels(preset: str = "adaptive") -> None:
    """Compile or load every kernel now, so that no live bar waits for one."""
    small = {"preset": preset, "window": 2, "warmup": 62, "history": 20, "calibration_rate": 1}
    engine = Engine(("a", "b"), ModelSettings.parse(small))
    for step in range(1, 67):  # past the first eviction, Newton step and search for identities
        price = 2 + np.sin(step**2)
        inputs = Inputs(
            events=(Event(65 * HOUR, 65 * HOUR, "event"),) if engine.settings.adaptive else ()
        )
        engine.update(Bar(step * HOUR, np.array([price, price]), inputs=inputs))
    assert engine.forecast
    engine.forecast.portfolio()
    WideSVD(8, 1).add(np.ones(8))
