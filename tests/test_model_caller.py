"""Running a whole model on the batches that loaders give."""

import pytest
import torch
from torch import nn

from torchscatter._features.calling import ModelCaller


class Sum(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(3)

    def forward(self, x, shift=None):
        return self.norm(x) + shift


@pytest.mark.parametrize(
    "collate",
    [
        lambda x, shift: (x, shift, "label"),
        lambda x, shift: {"x": x.double(), "shift": shift, "label": 1},
        lambda x, shift: [{"x": x, "shift": shift}, "label"],
    ],
)
def test_each_batch_counts_once_though_an_attempt_failed(collate):
    x, shift = torch.randn(2, 8, 3)
    model = Sum()
    reference = Sum()
    call = ModelCaller(model)
    for _ in range(2):
        torch.testing.assert_close(call(collate(x, shift)), reference(x, shift))
    torch.testing.assert_close(model.state_dict(), reference.state_dict())


def test_the_error_of_the_model_is_the_one_reported():
    with pytest.raises(RuntimeError, match="shapes"):
        ModelCaller(nn.Linear(3, 2))([torch.randn(4, 5), torch.zeros(4)])
