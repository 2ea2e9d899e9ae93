"""Fills numba's cache, so that no command has to: ``python -m craft_stream.cli.warm``."""

from craft_stream.market.builder import warm_builder
from craft_stream.model.warming import warm_kernels

if __name__ == "__main__":
    warm_kernels("adaptive")
    warm_kernels("paper")
    warm_builder()
