"""Fills numba's cache, so that no command has to: ``python -m craft_stream.cli.warm``."""

from multiprocessing import get_context


def _engine() -> None:
    from craft_stream.model.engine import warm_kernels

    warm_kernels("adaptive")
    warm_kernels("paper")


def _builder() -> None:
    from craft_stream.market.builder import warm_builder

    warm_builder()


if __name__ == "__main__":
    with get_context("spawn").Pool(1) as pool:
        building = pool.apply_async(_builder)
        _engine()
        building.get()
