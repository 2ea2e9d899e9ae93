import os
import socket

import pytest
from distributed import LocalCluster

from craft_stream.errors import InputError, ServiceError
from craft_stream.evaluation import executors
from craft_stream.evaluation.running import run_study
from craft_stream.evaluation.settings import OriginSettings, WorkerSettings
from craft_stream.evaluation.study.families import FAMILIES
from craft_stream.evaluation.study.holdings import choose_holdings
from craft_stream.evaluation.study.origins import prepare_study
from craft_stream.files.history import read_history
from craft_stream.model.settings import ModelSettings
from tests.support.panels import garch_closes
from tests.support.tuning import tuned_on


def results(folder, executor):
    tuned = tuned_on(garch_closes(150, 2), folder, trials=3, executor=executor)
    history, model = read_history(folder / "closes.csv"), ModelSettings.parse({"warmup": 80})
    study = prepare_study(history, model, OriginSettings(origins=20))
    holdings = choose_holdings(study.plan, FAMILIES, {})
    results = run_study(study, holdings, ["ewma_fhs", "svd_analog", "portfolio_garch"], executor)
    return results.by_origin, results.summary, results.portfolio_risk, tuned


@pytest.fixture(scope="module")
def in_process(tmp_path_factory):
    with executors.open_executor(WorkerSettings(workers=1)) as executor:
        return results(tmp_path_factory.mktemp("workers"), executor)


def test_local_processes_give_the_same_results(in_process, tmp_path):
    with executors.open_executor(WorkerSettings(workers=2)) as executor:
        assert results(tmp_path, executor) == in_process
        assert executor.submit(os.getpid).result() != os.getpid()


def test_a_dask_cluster_gives_the_same_results(in_process, tmp_path):
    sockets = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": 2, "threads_per_worker": 1, "processes": False}
    with LocalCluster(local_directory=str(tmp_path), **sockets, **size) as cluster:
        with executors.open_executor(
            WorkerSettings(scheduler=cluster.scheduler_address)
        ) as executor:
            assert results(tmp_path, executor) == in_process
        assert cluster.scheduler.n_tasks >= 2 + 3 * 3


def test_a_scheduler_that_is_not_there_is_one_plain_message(monkeypatch):
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{unanswered.getsockname()[1]}"
        for scheme, error in (("tcp", ServiceError), ("nonsense", InputError)):
            settings = WorkerSettings(scheduler=f"{scheme}://{place}")
            with pytest.raises(error, match="--scheduler"), executors.open_executor(settings):
                pass
