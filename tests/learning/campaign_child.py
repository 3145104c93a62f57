"""Forks a campaign for each line of its input, and prints its process id and then its exit code.

Forking saves importing torch again for each of the many processes that a test kills.
"""

import json
import os
import signal
import sys
import time

import torch

from rnamf_torch import ActiveLearner
from rnamf_torch.test_functions import currin

BUDGET = 110
POOL = torch.quasirandom.SobolEngine(2).draw(128, dtype=torch.float64)  # It spares the climbs.
QUICK = {"criterion": "alm", "kernel": "rbf", "num_restarts": 2, "raw_samples": 16}


def learner_for(journal, simulators=currin.simulators, candidates=None):
    options = {"initial_sizes": [6, 4], "journal": journal, "candidates": candidates}
    return ActiveLearner(simulators, currin.bounds, [1, 3], **options, **QUICK)


def campaign(journal, calls):
    def logged(level):
        def simulator(X):
            calls.write(json.dumps([level, X[0].tolist()]) + "\n")
            time.sleep(0.03)
            return currin.simulators[level](X)

        return simulator

    learner = learner_for(journal, [logged(0), logged(1)], POOL)
    print(os.getpid(), flush=True)
    learner.run(BUDGET, progress=False)


if __name__ == "__main__":
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    learner_for(None, candidates=POOL).run(20, progress=False)
    with open(sys.argv[2], "a", buffering=1) as calls:
        for _ in sys.stdin:
            if (child := os.fork()) == 0:
                code = 1
                try:
                    campaign(sys.argv[1], calls)
                    code = 0
                finally:
                    os._exit(code)
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
