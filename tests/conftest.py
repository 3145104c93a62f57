import os

import pytest
import torch

# MKL otherwise rounds differently on each kind of processor. An interpolator's smallest variances
# show that in their fourth digit, and some tests compare those with a release's stored ones.
os.environ.setdefault("MKL_CBWR", "COMPATIBLE")


@pytest.fixture(autouse=True)
def one_thread_and_a_fixed_seed():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield
    torch.set_num_threads(threads)
