import os
import signal
from functools import partial

import dask
import pytest
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context

from rnamf_torch import ActiveLearner
from rnamf_torch.test_functions import currin
from tests.helpers import points, runs_of


@pytest.fixture(autouse=True)
def workers_that_start_with_torch_imported():
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        get_mp_context().set_forkserver_preload(["distributed", "rnamf_torch"])
        yield


def kill_the_first_worker_to_arrive(marker, X):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return currin.simulators[0](X)
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("retries", [3, 0])
def test_a_campaign_survives_a_worker_killed_mid_run(tmp_path, retries):
    X, Y = runs_of("currin", (10, 5))
    simulators = [
        partial(kill_the_first_worker_to_arrive, tmp_path / "killed"),
        currin.simulators[1],
    ]
    learner = ActiveLearner(
        simulators,
        currin.bounds,
        [1, 3],
        train_X=X,
        train_Y=Y,
        criterion="alm",
        kernel="rbf",
        candidates=points(64, 2),
        journal=tmp_path / "j",
    )
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"allowed_failures": retries, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, Client(cluster) as client, learner:
        learner.run(40, executor=client.get_executor() if retries else client, progress=False)
    assert (tmp_path / "killed").exists()
    assert (learner.spent, learner.stop_reason) == (40, "budget")
    errors = [result.error for result in learner.history if result.y is None]
    assert not errors if retries else errors and all("KilledWorker" in error for error in errors)
