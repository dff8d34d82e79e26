"""The non-robust whitening layer that the examples compare against."""

import torch
from torch import Tensor, nn


class PlainWhitening(nn.Module):
    """ZCA whitening by the batch mean and covariance, through five Newton-Schulz steps.

    This is IterNorm (Huang, Zhou, Zhu, Liu and Shao, CVPR 2019). Features are on axis 1.
    """

    def __init__(self, features: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(features))
        self.bias = nn.Parameter(torch.zeros(features))
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("whitener", torch.eye(features))

    def forward(self, x: Tensor) -> Tensor:
        rows = x.movedim(1, -1).reshape(-1, x.shape[1])
        mean = rows.mean(0) if self.training else self.mean
        centred = rows - mean
        whitener = self.whitener
        if self.training:
            whitener = self.inverse_root(centred.T @ centred / len(rows))
            self.mean.lerp_(mean.detach(), 0.1)
            self.whitener.lerp_(whitener.detach(), 0.1)
        white = torch.addmm(self.bias, centred, whitener * self.weight)
        return white.reshape(x.movedim(1, -1).shape).movedim(-1, 1)

    @staticmethod
    def inverse_root(covariance: Tensor) -> Tensor:
        root = torch.eye(len(covariance), device=covariance.device)
        covariance = covariance + 1e-5 * root
        size = covariance.trace()
        shape = covariance / size
        for _ in range(5):
            root = torch.addmm(root, root @ root @ root, shape, beta=1.5, alpha=-0.5)
        return root * size.rsqrt()
