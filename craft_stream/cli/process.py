"""Settings of the whole interpreter, which a command may change and a library must not."""

import gc
import sys
from functools import cache

from craft_stream.worker.worker import load_kernels

_GIL_TURN_SECONDS = 0.0005
_OBJECTS_PER_COLLECTION = 50_000


@cache
def prepare_for_worker(preset: str) -> None:
    """Tune the process for low latency, and begin loading the preset's kernels."""
    # By default a refit would keep the GIL for 5 ms each time the event loop wants it back.
    sys.setswitchinterval(_GIL_TURN_SECONDS)
    # What is loaded stays for good. Bursts of trades set off full collections, and each one
    # that walked it would take 0.1 s.
    gc.freeze()
    # When many panels close a bar together, their forecasts alone would set off collections.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    load_kernels(preset).add_done_callback(lambda _: gc.freeze())
