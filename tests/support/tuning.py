"""A small search, for the tests of tuning and of workers."""

from concurrent.futures import ThreadPoolExecutor

from craft_stream.evaluation.progress_bars import SILENT
from craft_stream.evaluation.settings import OriginSettings, TuneSettings
from craft_stream.evaluation.tuning.tune import tune_history
from craft_stream.files.history import read_history
from craft_stream.files.schedules.schedule import read_schedule
from craft_stream.model.settings import ModelSettings
from tests.support.panels import write_closes


def tuned_on(closes, folder, trials, executor=None, progress=SILENT, events=None, **settings):
    history = read_history(write_closes(folder / "closes.csv", closes))
    model = ModelSettings.parse({"warmup": 80, "window": 4, "horizons": "1,2"} | settings)
    schedule = read_schedule(events, None, history.settings, model)
    tuning, origins = TuneSettings(trials=trials, holdout=0.4), OriginSettings(origins=60)
    with ThreadPoolExecutor(1) as thread:
        out = folder / "tuned.toml"
        return tune_history(
            history, schedule, model, origins, tuning, out, executor or thread, progress
        )
