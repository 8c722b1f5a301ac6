"""Oclgrind's checks for races and bounds. PoCL runs a block's threads in turn, so it cannot see a missing barrier."""

import subprocess
import sys
from pathlib import Path

import pytest


def watched(name, mutation):
    command = (
        "oclgrind",
        "--data-races",
        "--uniform-writes",
        "--max-errors",
        "3",
        "--local-mem-size",
        "49152",
        sys.executable,
    )
    run = subprocess.run(
        [*command, Path(__file__).with_name("opencl.py"), name, mutation], capture_output=True, text=True
    )
    assert run.stdout == "ran on kernel\n", run.stderr
    return run.stderr


@pytest.mark.parametrize(
    "name", ["wasserstein", "rank", "linear", "linear l1", "divergence", "footrule", "written", "instructions"]
)
def test_no_race_and_no_stray_access(name):
    assert watched(name, "none") == ""


def test_a_missing_barrier_is_caught():
    assert "data race" in watched("wasserstein", "no barrier")
