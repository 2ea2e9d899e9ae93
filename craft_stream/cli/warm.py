"""Fills numba's cache, so that no command has to: ``python -m craft_stream.cli.warm``.

Two processes share the work. They are never on the same kernel, since its cache has no lock.
"""

from multiprocessing import get_context

import numpy as np

from craft_stream.market.bars import Bar
from craft_stream.market.builder import warm_builder
from craft_stream.model.engine import Engine, warm_kernels
from craft_stream.model.quantiles.sorted_columns import SortedColumns
from craft_stream.model.settings import ModelSettings
from craft_stream.risk.measures import tail_risk
from craft_stream.risk.paths import WeightedPaths
from craft_stream.risk.portfolio import RISK_LEVELS


def _before_any_analog() -> None:
    settings = ModelSettings.parse({})
    engine = Engine(("a", "b"), settings)
    for step in range(1, 2 * settings.window):
        engine.update(Bar(step, 2 + np.sin([step, step**2])))


def _summaries() -> None:
    for dtype in (np.float32, np.float64):
        shapes, weights = np.ones((1, 2, 2), dtype), np.full((2, 1), 0.5)
        ranking = SortedColumns(shapes[:0], 20)
        ranking.push(shapes[0])
        paths = WeightedPaths(shapes, shapes[:, 0], shapes[0], weights, np.ones((2, 2)), True)
        tail_risk(ranking.summarise(paths, np.array([0.5]))[2], weights.ravel(), RISK_LEVELS)


if __name__ == "__main__":
    with get_context("spawn").Pool(1) as pool:
        summaries, building = pool.apply_async(_summaries), pool.apply_async(warm_builder)
        _before_any_analog()
        summaries.get()
        warm_kernels("adaptive")
        warm_kernels("paper")
        building.get()
