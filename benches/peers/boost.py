"""Boost's `run_maximum_cycle_ratio`, compiled for this processor. Debian has it in libboost-dev."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

SOURCE = Path(__file__).with_name("boost_cycle_ratio.cpp")
PROGRAM = SOURCE.parents[2] / "build" / SOURCE.stem


def run_maximum_cycle_ratio(arrays: tuple[np.ndarray, ...], rounds: int) -> tuple[float, float]:
    """Return the ratio for (source, target, weight, tokens), and the best time in seconds."""
    if not PROGRAM.exists() or PROGRAM.stat().st_mtime < SOURCE.stat().st_mtime:
        PROGRAM.parent.mkdir(exist_ok=True)
        try:
            flags = ["-O3", "-march=native", "-DNDEBUG"]
            subprocess.run(["c++", *flags, SOURCE, "-o", PROGRAM], check=True)
        except OSError, subprocess.CalledProcessError:
            pytest.skip("needs a C++ compiler and Boost's headers")
    with tempfile.NamedTemporaryFile() as file:
        np.column_stack(arrays).astype(np.int64).tofile(file.name)
        output = subprocess.check_output([PROGRAM, file.name, str(rounds)])
    ratio, seconds = map(float, output.split())
    return ratio, seconds
