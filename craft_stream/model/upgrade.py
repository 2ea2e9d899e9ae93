"""Carrying what model version 1 had learnt over to today's adaptive preset."""

from collections.abc import Iterable
from copy import deepcopy

from craft_stream.market.bars import Bar
from craft_stream.model import snapshot
from craft_stream.model.engine import Engine
from craft_stream.model.migrations import carried_from_version_1
from craft_stream.model.presets.adaptive import AdaptivePreset
from craft_stream.model.volatility.volatility_model import VolatilityModel


def upgrade(engine: Engine, data: bytes, bars: Iterable[Bar]) -> None:
    """Teach a new ``engine`` the stored ``bars`` that led up to the old snapshot ``data``.

    The seasonality, the regression and the track record remember more than those bars, so they
    are taken from the snapshot. The rest is learnt again, with their help.
    """
    _, root = snapshot.parse(data, engine.settings)
    carried = snapshot.build(carried_from_version_1(root))
    is_lent = False
    for bar in bars:
        if carried and not is_lent and (volatility := _volatility_of(engine)):
            volatility.seasonality = deepcopy(carried["seasonality"])
            if volatility.seasonality:
                volatility.seasonality.rewind(engine.last_time or 0)
            volatility.regression.adopt(*carried["regression"])
            is_lent = True
        engine.update(bar)
    if carried and engine.model and (volatility := _volatility_of(engine)):
        volatility.seasonality = carried["seasonality"]
        volatility.regression.adopt(*carried["regression"])
        engine.model.feedback.record = carried["record"]
    if carried:
        engine.last.resume_counts(carried["last"])


def _volatility_of(engine: Engine) -> VolatilityModel | None:
    preset = engine.model.preset if engine.model else None
    return preset.volatility if isinstance(preset, AdaptivePreset) else None
