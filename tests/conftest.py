import gc
import json
import logging
import os
import signal
import sys
import warnings

import pytest

# The process that only hands out the tests reads this file too, so nothing heavy is imported here.
for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[name] = "1"  # the tests run in two processes
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore Ctrl-C
gc.set_threshold(50_000)  # imports and recordings make many objects, and little garbage

# The search for doctests would import these, and so give every test a simulated device.
collect_ignore = ["second_device.py", "on_a_second_device.py"]
collect_ignore_glob = ["kernel/*"]  # `make test-kernel` names these itself


def pytest_collection_finish():
    gc.freeze()  # every full collection would otherwise walk through all of torch, pandas and cvxpy


@pytest.fixture(params=["torch", "cvxpylayers"])
def backend(request):
    return request.param


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run the command, and return its result.json."""
    from hydra.core.global_hydra import GlobalHydra

    from drlayers import _cli

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    monkeypatch.setattr(logging.root, "handlers", [])
    # Hydra composes the whole config once more only to look for `hydra.mode`, which no test sets.
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None, raising=False)

    def run(*arguments, folder="out", progress=False):
        monkeypatch.setattr(sys, "argv", ["drlayers", *arguments, f"progress={progress}", f"hydra.run.dir={folder}"])
        GlobalHydra.instance().clear()
        _cli.main()
        path = tmp_path / folder / "result.json"
        return json.loads(path.read_text()) if path.exists() else None

    return run
