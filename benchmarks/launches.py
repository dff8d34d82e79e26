"""What a training step would ask of a GPU, counted on the CPU."""

import functools
import re
import tempfile

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch._inductor import config, metrics
from torch._inductor.utils import run_and_get_code

import torchscatter as ts
from examples.normalisers import PlainWhitening

from .counting import count
from .features import cnn_features
from .timing import header, row, run_parts

LAYERS = {
    "IterNorm": PlainWhitening,
    "default": ts.RobustScatter,
    "steps=6": functools.partial(ts.RobustScatter, steps=6),
    "steps=6, groups of 16": functools.partial(ts.RobustScatter, steps=6, group_size=16),
    "steps=6, groups of 4": functools.partial(ts.RobustScatter, steps=6, group_size=4),
}


def step(layer: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """The output, and the gradient of a fixed random mix of it."""
    x = x.detach().requires_grad_()
    probe = torch.randn(x.shape, generator=torch.manual_seed(0))
    y = layer(x)
    return y.detach(), torch.autograd.grad(y, [x, *layer.parameters()], probe)[0]


def eager() -> None:
    header("A step on 256 x 64", ["layer", "operators", "reads", "collectives with sync"])
    x = torch.randn(256, 64, generator=torch.manual_seed(1))
    with tempfile.TemporaryDirectory() as folder:
        dist.init_process_group("gloo", f"file://{folder}/group", rank=0, world_size=1)
        for name, make in LAYERS.items():
            alone = count(functools.partial(step, make(64), x))
            synced = make(64) if name == "IterNorm" else make(64, sync=True)
            row(
                name,
                alone.operators,
                alone.reads,
                count(functools.partial(step, synced, x)).collectives,
            )
        dist.destroy_process_group()


def compiled() -> None:
    header("The same under torch.compile", ["layer", "fused loops", "library calls"])
    for name in ("IterNorm", "steps=6", "steps=6, groups of 16"):
        torch.compiler.reset()
        metrics.reset()
        layer = torch.compile(LAYERS[name](64), fullgraph=True)
        with config.patch(force_disable_caches=True):
            code = "".join(run_and_get_code(step, layer, torch.randn(256, 64))[1])
        calls = re.findall(
            r"^ +(?:buf\d+ = )?(?:extern_kernels|torch\.ops\.aten)\.", code, re.MULTILINE
        )
        row(name, metrics.generated_kernel_count, len(calls))


def accuracy() -> None:
    header("steps=6 against the converged step: error in %", ["input", "output", "gradient"])
    inputs = {"Gaussian, 256 x 64": torch.randn(256, 64, generator=torch.manual_seed(1))}
    for channels in (8, 32, 64):
        inputs |= {
            f"convolution {k + 1}, {channels} channels": x
            for k, x in enumerate(cnn_features(channels))
        }
    for name, x in inputs.items():
        fixed, exact = (step(ts.RobustScatter(x.shape[1], steps=k), x) for k in (6, None))
        row(
            name,
            *(100 * ((a - b).norm() / b.norm()).item() for a, b in zip(fixed, exact, strict=True)),
        )


if __name__ == "__main__":
    run_parts(__doc__, eager, compiled, accuracy)
