import os
import sys

import pytest
import torch

torch.set_num_threads(1)  # the tests run in two processes
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"


@pytest.fixture(params=["torch", "cvxpylayers"])
def backend(request):
    return request.param
