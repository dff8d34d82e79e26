"""Steer an antenna array under impulsive interference, from few complex snapshots.

The minimum-variance (MVDR) beamformer needs the covariance of interference and noise. When their
power comes in bursts, a few snapshots dominate the sample covariance, and the rest are wasted.
Tyler's estimator sees only the direction of each snapshot, so the bursts cost it nothing.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchscatter as ts

SENSORS = 12  # in a line, half a wavelength apart
SNAPSHOTS = 48
TRIALS = 200
JAMMER_DEGREES = torch.tensor([-40.0, 25.0])  # The wanted signal comes from 0 degrees.
JAMMER_POWER = 100  # over that of the noise
ESTIMATORS = {"sample covariance": ts.functional.sample_covariance, "Tyler": ts.functional.tyler}


def steering(degrees: Tensor) -> Tensor:
    """``(..., SENSORS)``: what the array receives from each direction."""
    phases = torch.pi * degrees.double().deg2rad().sin()[..., None] * torch.arange(SENSORS)
    return torch.exp(1j * phases)


def interference_covariance() -> Tensor:
    """That of the jammers and the noise, between the bursts."""
    jammers = steering(JAMMER_DEGREES)
    return JAMMER_POWER * jammers.T @ jammers.conj() + torch.eye(SENSORS)


def impulsive_snapshots(covariance: Tensor) -> Tensor:
    """``(TRIALS, SNAPSHOTS, SENSORS)`` from a complex Cauchy distribution."""
    white = torch.randn(TRIALS, SNAPSHOTS, SENSORS, dtype=covariance.dtype)
    bursts = 1 / torch.randn(TRIALS, SNAPSHOTS, 1).abs()
    return bursts * white @ torch.linalg.cholesky(covariance).T


def mvdr(covariance: Tensor) -> Tensor:
    """The weights with gain 1 toward the signal that let the least power through."""
    target = steering(torch.tensor(0.0))
    weights = covariance.inverse() @ target
    return weights / (weights @ target.conj())[..., None]


def output_power(weights: Tensor, covariance: Tensor) -> Tensor:
    return torch.einsum("...i,ij,...j->...", weights.conj(), covariance, weights).real


def loss_in_db(weights: Tensor, truth: Tensor) -> float:
    """How much more interference and noise they pass than the best weights do, on average."""
    ratios = output_power(weights, truth) / output_power(mvdr(truth), truth)
    return 10 * ratios.log10().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    out = parser.parse_args().out
    torch.manual_seed(0)
    truth = interference_covariance()
    snapshots = impulsive_snapshots(truth)

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    degrees = torch.linspace(-90, 90, 721)
    for name, estimator in ESTIMATORS.items():
        weights = mvdr(estimator(snapshots, center=None).covariance)  # one fit a trial
        loss = loss_in_db(weights, truth)
        print(f"{name}: {loss:.1f} dB below the best signal to interference and noise ratio")
        gains = (weights.conj() @ steering(degrees).T).abs().square().mean(0)
        axes.plot(degrees, 10 * gains.log10(), label=name)
    axes.vlines(JAMMER_DEGREES, -50, 0, colors="red", linestyles="dotted", label="jammers")
    axes.set(xlabel="direction in degrees", ylabel="mean gain in dB", ylim=(-50, 3))
    axes.legend(frameon=False, loc="lower right")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "beamformer.png", dpi=100)


if __name__ == "__main__":
    main()
