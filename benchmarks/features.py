"""What a small trained CNN feeds its normalisers."""

import functools

import torch
from torch import Tensor, nn

from .training import dataset, train


@functools.cache
def cnn_features(channels: int) -> tuple[Tensor, Tensor]:
    """After the first and the second convolution, for 100 unseen MNIST images."""
    torch.manual_seed(0)
    model = nn.Sequential(
        *(nn.Conv2d(1, channels, 3, 2), nn.BatchNorm2d(channels), nn.ReLU()),
        *(nn.Conv2d(channels, channels, 3, 2), nn.BatchNorm2d(channels), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(channels * 36, 10)),
    )
    with torch.enable_grad():
        train(model, "MNIST", "Adam", 1)
    with torch.no_grad():
        images = dataset("MNIST")[1][0][:100]
        return model[0](images), model[:4](images)
