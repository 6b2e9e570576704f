"""The crate tropical-gemm, in a process of its own. It has no wheel for Python 3.14."""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benches.harness import ROOT

MANIFEST = Path(__file__).with_name("tropical-gemm") / "Cargo.toml"


@dataclass(frozen=True)
class Measurement:
    """The product, and the best seconds of computing it without and with the argmax.

    `backward_seconds` is the time of both gradients, given the argmax.
    """

    product: np.ndarray
    product_seconds: float
    argmax_seconds: float
    backward_seconds: float


def measure_product(a: np.ndarray, b: np.ndarray, rounds: int) -> Measurement:
    """Multiply two square matrices of one float type, on one thread."""
    cargo = ["cargo", "run", "--quiet", "--release", "--locked", "--manifest-path", MANIFEST]
    cargo += ["--target-dir", ROOT / "build" / "tropical-gemm", "--"]
    with tempfile.NamedTemporaryFile() as file:
        np.stack([a, b]).tofile(file.name)
        arguments = [a.dtype.name, str(len(a)), str(rounds), file.name]
        output = subprocess.check_output([*cargo, *arguments])
        product = np.fromfile(file.name, a.dtype).reshape(a.shape)
    return Measurement(product, *map(float, output.split()))
