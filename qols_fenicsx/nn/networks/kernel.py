"""Compile and call `resnet.c`, the fast path for the paper's network on a CPU."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
import warnings
from pathlib import Path

import torch
from torch import Tensor

from .architectures import ResNet
from .forms import Quadratic

_FLAGS = ["-O2", "-march=native", "-ffp-contract=fast", "-fno-strict-aliasing", "-fPIC", "-shared"]


def available(network: torch.nn.Module) -> bool:
    """Whether the kernel can evaluate this network. A subclass may have its own forward()."""
    if type(network) is not ResNet or network.depth != 2:
        return False
    # C trusts the sizes, so make sure that no layer has been replaced since they were recorded.
    dim, outputs, width, blocks = _sizes(network)
    layers = [(width, dim), *[(width, width)] * blocks, (outputs, width)]
    return (
        [p.shape for p in network.parameters()] == [s for w in layers for s in (w, w[:1])]
        and all(
            p.is_cpu and p.dtype == torch.float32 and p.requires_grad for p in network.parameters()
        )
        and _compiler_works(os.environ.get("CC") or "cc")
    )


def _sizes(network: ResNet) -> list[int]:
    return [network.sizes[name] for name in ("inputs", "outputs", "width", "blocks")]


@functools.cache
def _compiler_works(compiler: str) -> bool:
    try:
        _library(compiler, 1, 1, 1, 1, 1)
    except (OSError, subprocess.CalledProcessError) as error:
        warnings.warn(
            f"Could not compile the ResNet kernel ({error}). Training goes on with torch "
            "operations, which is slower. Set CC to a C compiler to get the kernel.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


@functools.cache
def _library(compiler: str, *sizes: int) -> ctypes.CDLL:
    # Not cached on disk: code for this processor must not reach another through a shared home.
    names = ["DIM", "OUTPUTS", "WIDTH", "BLOCKS", "CHANNELS"]
    command = [*shlex.split(compiler), *_FLAGS, str(Path(__file__).with_name("resnet.c"))]
    command += [f"-D{name}={size}" for name, size in zip(names, sizes, strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        target = str(Path(folder) / "resnet.so")
        subprocess.run([*command, "-o", target], check=True, capture_output=True)
        return ctypes.CDLL(target)


class Kernel:
    """Jets and gradients of one ResNet, whose parameters are views of the vector `flat`."""

    def __init__(self, network: ResNet, flat: Tensor) -> None:
        self.sizes = _sizes(network)
        self.flat = flat

    def jet(self, points: Tensor, order: int) -> Tensor:
        """The jet at (n, d) points, as in `jets.evaluate` but not differentiable."""
        out = self.flat.new_empty(self._channels(order), self.sizes[1], len(points))
        self._call("jets", order, points, out)
        return out

    def gradient(self, quadratic: Quadratic) -> Tensor:
        """The gradient of a quadratic in the parameters."""
        dim, _, width, _ = self.sizes
        out = self.flat.new_empty(len(self.flat) + width * (dim + 1))
        forms = len(quadratic.forms)
        self._call("gradient", quadratic.order, quadratic.points, forms, *quadratic.table, out)
        return out[: len(self.flat)]

    def _channels(self, order: int) -> int:
        return self.sizes[0] + order if order else 1

    def _call(self, name: str, order: int, points: Tensor, *rest: Tensor | int) -> None:
        library = _library(os.environ.get("CC") or "cc", *self.sizes, self._channels(order))
        # torch aligns its allocations to 64 bytes, which the kernel's vectors rely on.
        work = torch.empty(library.work_bytes(), dtype=torch.uint8)
        arguments = work, self.flat, points.T.contiguous(), len(points), *rest
        getattr(library, name)(
            *(
                ctypes.c_int64(a) if isinstance(a, int) else ctypes.c_void_p(a.data_ptr())
                for a in arguments
            )
        )
