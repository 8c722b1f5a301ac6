"""A damaged file is read or refused, and never crashes the reader."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import drlayers as dr

FOLDER = Path(__file__).with_name("files")


def mutated(content, random):
    lines = content.split(b"\n")
    for _ in range(random.integers(1, 4)):
        at, other = random.integers(len(lines), size=2)
        cut, junk = random.integers(len(lines[at]) + 1), random.choice([*',;"\t %-:.0é\x00', "1e999", "2020", "NaN"])
        lines[at : at + 1] = [
            [],
            [lines[at], lines[other]],
            [lines[at][:cut]],
            [lines[at][:cut] + str(junk).encode() + lines[at][cut + random.integers(4) :]],
            [lines[at][:cut], lines[at][cut:]],
        ][random.integers(5)]
        lines = lines[: random.integers(1, 5)] if random.random() < 0.05 else lines
        lines = lines or [b""]
    return b"\n".join(lines)


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_file_reads_or_is_refused(seed, tmp_path):
    random, outcomes = np.random.default_rng(seed), set()
    for path in sorted(FOLDER.glob("*.csv")) * 2:
        (tmp_path / "data.csv").write_bytes(mutated(path.read_bytes(), random))
        try:
            with warnings.catch_warnings(action="ignore"):
                frame = dr.read_returns(tmp_path / "data.csv")
            assert not np.isinf(frame).any(axis=None)
            outcomes.add("read")
        except dr.InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
