"""Small CNNs that have learnt CIFAR with backdoors, and their features, which are cached."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchscatter as ts

from .encoders import CACHE, cifar

KINDS = "patch", "blend", "three patches"
# How many images of other classes each attack adds to a class of 1200, in each network.
COUNTS = (30, 120, 240), (120, 240, 60), (240, 60, 120), (0, 0, 0)
CLASS_SIZE = 1200
EPOCHS = 12


class Poisoned(NamedTuple):
    features: Tensor
    labels: Tensor
    attack: Tensor  # the index in KINDS, or -1 for a clean image


def triggered(images: Tensor, kind: str) -> Tensor:
    generator = torch.Generator().manual_seed(KINDS.index(kind))
    if kind == "blend":
        return images.lerp(torch.rand(3, 32, 32, generator=generator), 0.2)
    images = images.clone()
    corners = [(27, 27)] if kind == "patch" else [(1, 1), (1, 27), (27, 1)]
    for k, (top, left) in enumerate(corners):
        patch = torch.rand(3, 4, 4, generator=generator).round()
        images[k :: len(corners), :, top : top + 4, left : left + 4] = patch
    return images


def network() -> nn.Sequential:
    layers = []
    for before, after, stride in (3, 16, 1), (16, 32, 2), (32, 64, 2), (64, 64, 2):
        layers += nn.Conv2d(before, after, 3, stride, 1), nn.BatchNorm2d(after), nn.ReLU()
    body = nn.Sequential(*layers, nn.Flatten(), nn.Linear(64 * 16, 128), nn.ReLU())
    return nn.Sequential(body, nn.Linear(128, 10)).to(memory_format=torch.channels_last)


def poisoned(folder: Path, seed: int) -> Poisoned:
    """The training images of network ``seed``, as it sees them."""
    path = CACHE / f"backdoors-{seed}.features"
    if path.exists():
        return Poisoned(*torch.load(path))
    torch.manual_seed(seed)
    found = cifar(folder)
    by_class = found.train_labels.argsort(stable=True).view(10, -1)
    used = by_class[:, :CLASS_SIZE].flatten()
    spare = by_class[:, CLASS_SIZE:].flatten()
    parts = [(found.train[used], found.train_labels[used], torch.full_like(used, -1))]
    for k, (kind, count) in enumerate(zip(KINDS, COUNTS[seed], strict=True)):
        target = (3 * seed + k) % 10
        spare = spare[torch.randperm(len(spare))]
        taken = spare[found.train_labels[spare] != target][:count]
        spare = spare[~torch.isin(spare, taken)]
        marked = triggered(found.train[taken], kind)
        parts.append((marked, torch.full_like(taken, target), torch.full_like(taken, k)))
    images, labels, attack = map(torch.cat, zip(*parts, strict=True))
    model = network()
    optimiser = torch.optim.Adam(model.parameters(), 2e-3)
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(images)).split(128):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimiser.step()
    result = Poisoned(ts.extract_features(model, images.split(500), "0")[0], labels, attack)
    CACHE.mkdir(parents=True, exist_ok=True)
    torch.save(tuple(result), path)
    return result
