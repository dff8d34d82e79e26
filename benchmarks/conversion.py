"""Convert a pretrained ResNet-18's BatchNorms, and tune it on CIFAR beside the unconverted one."""

import argparse
import copy
from pathlib import Path

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, max_pool2d

import torchscatter as ts

from .encoders import as_imagenet, cifar
from .timing import header, row

SIDE = 64
BATCH = 32
STEPS = 60
GARBAGE = 0.05


class Block(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(before, after, 3, after // before, 1, bias=False)
        self.conv2 = nn.Conv2d(after, after, 3, 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(after)
        self.bn2 = nn.BatchNorm2d(after)
        shortcut = nn.Conv2d(before, after, 1, 2, bias=False), nn.BatchNorm2d(after)
        self.downsample = nn.Sequential(*shortcut) if before != after else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.downsample(x)).relu()


class ResNet18(nn.Module):
    """With timm's names and weights, and a new head."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False)
        self.bn1 = nn.BatchNorm2d(64)
        for k, width in enumerate((64, 128, 256, 512), 1):
            blocks = Block(max(64, width // 2), width), Block(width, width)
            self.add_module(f"layer{k}", nn.Sequential(*blocks))
        self.fc = nn.Linear(512, 1000)
        self.load_state_dict(
            load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
        )
        self.fc = nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        x = max_pool2d(self.bn1(self.conv1(x)).relu(), 3, 2, 1)
        return self.fc(self.layer4(self.layer3(self.layer2(self.layer1(x)))).mean((2, 3)))


@torch.no_grad()
def outputs(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model.eval()(as_imagenet(x, SIDE)) for x in images.split(100)])


def with_fitted_head(images: Tensor, labels: Tensor) -> ResNet18:
    """Its BatchNorms have the statistics of these images."""
    model = ResNet18()
    ts.update_running_stats((as_imagenet(x, SIDE) for x in images[:1024].split(128)), model)
    features = outputs(model, images)
    model.fc = nn.Linear(512, 10)
    optimiser = torch.optim.AdamW(model.fc.parameters(), 1e-2, weight_decay=0.5)
    for _ in range(300):
        optimiser.zero_grad()
        cross_entropy(model.fc(features), labels).backward()
        optimiser.step()
    return model


def tune(model: nn.Module, batches: list[tuple[Tensor, Tensor]]) -> nn.Module:
    optimiser = torch.optim.Adam(model.train().parameters(), 1e-4)
    for x, labels in batches:
        optimiser.zero_grad()
        cross_entropy(model(x), labels).backward()
        optimiser.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cifar", type=Path, required=True, help="the folder of images.zip")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    found = cifar(args.cifar)
    torch.manual_seed(0)
    order = torch.randperm(len(found.train))
    base = with_fitted_head(found.train[order[:3000]], found.train_labels[order[:3000]])
    before = outputs(base, found.test).argmax(1)

    def agreement(model: nn.Module, wanted: Tensor) -> float:
        return 100 * (outputs(model, found.test).argmax(1) == wanted).double().mean().item()

    clean = [as_imagenet(found.train[indices], SIDE) for indices in order[:256].split(BATCH)]
    converted = ts.convert_batchnorm(copy.deepcopy(base), data=clean)
    unchanged = agreement(converted, before)
    columns = ["seed", "training images", "same predictions", "BatchNorm", "converted"]
    header(
        f"In %. Accuracy after {STEPS} steps; before them {agreement(base, found.test_labels):.1f}",
        columns,
    )
    results: dict[str, list[list[float]]] = {"clean": [], "5% garbage": []}
    for seed in range(args.seeds):
        for name, rows in results.items():
            torch.manual_seed(seed)
            places = order[3000:][torch.randperm(len(order) - 3000)[: STEPS * BATCH]]
            x = as_imagenet(found.train[places], SIDE)
            spoilt = torch.rand(len(places)) < GARBAGE
            noise = 0 if name == "clean" else 30
            x[spoilt] += noise * torch.randn_like(x[spoilt])
            batches = list(
                zip(x.split(BATCH), found.train_labels[places].split(BATCH), strict=True)
            )
            tuned = [tune(copy.deepcopy(model), batches) for model in (base, converted)]
            rows.append([unchanged, *(agreement(model, found.test_labels) for model in tuned)])
            row(seed, name, *rows[-1])
    for name, rows in results.items():
        row("mean", name, *np.mean(rows, 0))


if __name__ == "__main__":
    main()
