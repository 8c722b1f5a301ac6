import os
import time

import torch
from helpers import portfolio, returns
from torch import distributed, multiprocessing, nn

import drlayers as dr


def gradients(model, windows):
    (model(windows[:, :-1]) * windows[:, -1]).sum(1).mean().backward()
    return torch.stack([parameter.grad for parameter in model.parameters()])


def layer():
    return portfolio(dr.LinearCRSO(0.02, 1.3, learn=("radius", "gamma")), smoothing=0.01)


def worker(rank, folder):
    distributed.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    model = nn.parallel.DistributedDataParallel(layer())
    torch.save(gradients(model, returns(4, 12, 4).chunk(2)[rank]), folder / f"{rank}.pt")
    while not (folder / f"{1 - rank}.pt").exists():
        time.sleep(0.05)
    os._exit(0)  # both are done, so nothing depends on gloo's teardown, which can hang


def test_two_processes_give_the_gradients_of_one(tmp_path):
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    multiprocessing.set_forkserver_preload(["drlayers", "torch._dynamo"])  # so that the two workers share the imports
    multiprocessing.start_processes(worker, (tmp_path,), nprocs=2, start_method=method)
    wanted = gradients(layer(), returns(4, 12, 4))
    assert wanted.abs().min() > 0
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), wanted)
