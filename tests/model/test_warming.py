import subprocess
import sys

# In a process of its own, since other tests load kernels too.
PROBE = """
import sys
from dataclasses import replace

from numba.core.dispatcher import Dispatcher

from craft_stream.model.engine import Engine
from craft_stream.model.warming import warm_kernels
from craft_stream.model.settings import ModelSettings
from tests.support.markets import bars_of, switching_prices


def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("craft_stream")]
    kernels = [k for module in modules for k in vars(module).values() if isinstance(k, Dispatcher)]
    return {(kernel.__name__, types) for kernel in kernels for types in kernel.signatures}


EXTRAS = {"tail_penalty": 1, "volume_exponent": 1, "joint_targets": True, "calibration_rate": 2}
PANELS = (4, {}), (1, {"window": 1, "factors": 1}), (3, {"horizons": [2]} | EXTRAS)
for preset in ("adaptive", "paper"):
    warm_kernels(preset)
    warmed = loaded()
    assert warmed
    for n_symbols, given in PANELS:
        settings = ModelSettings.parse({"preset": preset, "warmup": 60, "history": 40} | given)
        engine = Engine(list("abcd"[:n_symbols]), settings)
        for number, bar in enumerate(bars_of(switching_prices(180, n_symbols=n_symbols))):
            inside = {"volume": bar.close, "high": bar.close, "low": bar.close}
            forecast = engine.update(replace(bar, after_gap=number == 90, **inside)).forecast
            if number == 120:
                engine = Engine.restore(engine.snapshot(), engine.symbols, settings)
        forecast.portfolio()
    assert loaded() == warmed, loaded() - warmed
"""


def test_no_bar_waits_for_a_kernel_after_warming(request):
    done = subprocess.run(
        [sys.executable, "-c", PROBE], cwd=request.config.rootpath, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
