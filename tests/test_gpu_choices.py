"""What is decided for a GPU on the host: the route, the kernel's cache and divisions, and the device's report."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from drlayers._experiments import device
from drlayers._experiments.helpers.device_cases import COMPOSITIONS, LAYERS, Case

import drlayers as dr
from drlayers._backends.interior import crossover
from drlayers._backends.interior.native.gpu.caching import fetch_or_make
from drlayers._backends.interior.native.gpu.lanes import find_reciprocal

CARDS = {"H100": (132, 9, 0), "RTX 4090": (128, 8, 9), "T4": (40, 7, 5)}
SMALL = "experiment=device", "experiment.batches=[1,2]", "data.assets=3", "data.samples=8", "device=cpu"


@pytest.fixture
def least_batch(monkeypatch):
    def find(card, threads):
        properties = dict(zip(("multi_processor_count", "major", "minor"), CARDS[card], strict=True))
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(**properties))
        monkeypatch.setattr(crossover, "count_allowed_threads", lambda: threads)
        return crossover.find_least_batch(torch.device("cuda", 0))

    return find


def test_the_threshold_follows_the_card_and_the_threads(least_batch):
    assert 80 <= least_batch("H100", 8) < least_batch("RTX 4090", 8) < least_batch("T4", 8) < math.inf
    assert least_batch("H100", 1) < least_batch("H100", 8) < least_batch("H100", 32)
    assert least_batch("T4", 32) == math.inf


def test_a_user_can_set_the_threshold(least_batch, monkeypatch):
    monkeypatch.setenv("DRLAYERS_KERNEL_BATCH", "7")
    assert least_batch("T4", 32) == 7
    monkeypatch.setenv("DRLAYERS_KERNEL_BATCH", "-7")
    with pytest.raises(dr.InputError, match="DRLAYERS_KERNEL_BATCH must be a whole number"):
        least_batch("T4", 32)


def test_a_reciprocal_divides_exactly():
    for divisor in (*range(1, 300), *np.random.default_rng(0).integers(1, 2**31, 300).tolist()):
        factor, shift = find_reciprocal(divisor)
        top = (2**31 - 1) // divisor * divisor
        assert factor < 2**32
        assert all(n * factor >> shift == n // divisor for n in (0, divisor - 1, divisor, top - 1, top, 2**31 - 1))


DAMAGES = {
    "cut short": lambda own, other: own[:-1],
    "empty": lambda own, other: b"",
    "a changed byte": lambda own, other: own[:-1] + b"?",
    "another recipe's": lambda own, other: other,
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_cache_is_made_again(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("DRLAYERS_CACHE", str(tmp_path))
    fetch_or_make("own", lambda: b"first")
    (own,) = tmp_path.iterdir()
    fetch_or_make("other", lambda: b"other")
    (other,) = set(tmp_path.iterdir()) - {own}
    assert fetch_or_make("own", lambda: b"second") == b"first"
    own.write_bytes(DAMAGES[damage](own.read_bytes(), other.read_bytes()))
    assert [fetch_or_make("own", lambda made=made: made) for made in (b"second", b"third")] == [b"second"] * 2


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DRLAYERS_CACHE", str(tmp_path / "file" / "cache"))
    assert fetch_or_make("recipe", lambda: b"made") == b"made"


def test_the_measured_crossover():
    host = {1: 2.0, 8: 1.0}
    assert device.find_crossover(host, {size: 100 / size for size in (1, 8, 64, 512)}) in (100, 101)
    assert device.find_crossover(host, {1: 9.0, 8: 3.0, 64: 2.0}) == math.inf
    assert device.find_crossover(host, {1: 1.0, 8: 0.5}) == 1


@pytest.mark.skipif(not dr.native_kernels(), reason="the native solver is not built, or is off")
@pytest.mark.parametrize("fault", ["is wrong", "did not run"])
def test_the_device_command_fails_with_a_route(fault, command, capsys, monkeypatch):
    def task(layer, samples):
        if layer.native and fault == "did not run":
            raise RuntimeError("it broke")
        return layer(samples) + 1e-3 * bool(layer.native)

    monkeypatch.setattr(device, "LAYERS", {"faulty": Case(LAYERS["Empirical"].build, task)})
    monkeypatch.setattr(device, "COMPOSITIONS", {"sound": COMPOSITIONS["in place"]})
    with pytest.raises(SystemExit, match="of the checks failed"):
        command(*SMALL)
    failures = [line for line in capsys.readouterr().out.splitlines() if f" {fault} " in line and "route" in line]
    assert "host route" in failures[0]
    assert all(line.startswith("faulty") for line in failures)
