"""The non-robust whitening layer that the examples compare against."""

import math

import torch
from torch import Tensor, nn


class PlainWhitening(nn.Module):
    """ZCA whitening by the batch mean and covariance, through five Newton-Schulz steps.

    This is IterNorm (Huang, Zhou, Zhu, Liu and Shao, CVPR 2019).
    """

    eps = math.nan  # unequal to any other, so a transformer layer does not take it for a LayerNorm

    def __init__(self, features: int, dim: int = 1) -> None:
        super().__init__()
        self.dim = dim
        self.weight = nn.Parameter(torch.ones(features))
        self.bias = nn.Parameter(torch.zeros(features))
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("whitener", torch.eye(features))

    def forward(self, x: Tensor) -> Tensor:
        rows = x.movedim(self.dim, -1).reshape(-1, x.shape[self.dim])
        mean = rows.mean(0) if self.training else self.mean
        centred = rows - mean
        whitener = self.whitener
        if self.training:
            whitener = self.inverse_root(centred.T @ centred / len(rows))
            self.mean.lerp_(mean.detach(), 0.1)
            self.whitener.lerp_(whitener.detach(), 0.1)
        white = torch.addmm(self.bias, centred, whitener * self.weight)
        return white.reshape(x.movedim(self.dim, -1).shape).movedim(-1, self.dim)

    @staticmethod
    def inverse_root(covariance: Tensor) -> Tensor:
        root = torch.eye(len(covariance), device=covariance.device)
        covariance = covariance + 1e-5 * root
        size = covariance.trace()
        shape = covariance / size
        for _ in range(5):
            root = torch.addmm(root, root @ root @ root, shape, beta=1.5, alpha=-0.5)
        return root * size.rsqrt()
