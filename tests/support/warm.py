"""Fills numba's cache once, so that the test workers do not each compile the same kernels."""

from concurrent.futures import ProcessPoolExecutor


def engine():
    from craft_stream.model.engine import warm_kernels

    warm_kernels("adaptive")
    warm_kernels("paper")


def builder():
    from craft_stream.market.builder import warm_builder

    warm_builder()


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for job in [pool.submit(engine), pool.submit(builder)]:
            job.result()
