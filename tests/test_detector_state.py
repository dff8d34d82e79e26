"""The detector as a module: stored, exported, averaged and moved."""

import io

import onnxruntime
import pandas as pd
import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

import torchscatter as ts

from .reference import close, rows
from .test_api import FIXTURES


def test_a_state_dict_loads_into_a_fresh_or_differently_sized_detector():
    frame = pd.DataFrame(rows(400, 3).numpy() * [1, 1e9, 1e-9], columns=["a", "b", "c"])
    detector = ts.OutlierDetector().fit(frame[:200]).calibrate(frame[200:])
    torch.save(nn.Sequential(detector).state_dict(), file := io.BytesIO())
    for other in (ts.OutlierDetector(), ts.OutlierDetector().fit(rows(20, 5)).half()):
        nn.Sequential(other).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        assert other.p_value(frame[["b", "c", "a"]]).equal(detector.p_value(frame))


def test_a_damaged_or_later_state_is_refused_and_the_fit_stays():
    x = rows(100, 3)
    detector, state = ts.OutlierDetector().fit(x), ts.OutlierDetector().fit(2 * x).state_dict()
    before = detector(x)
    released = torch.load(FIXTURES / "detectors-v2.pt", weights_only=True)["plain"]["state"]
    with pytest.raises(RuntimeError, match=r'Missing key.*"whitener"'):
        detector.load_state_dict({k: v for k, v in released.items() if k != "whitener"})
    packed = state["_extra_state"]
    for damaged in (packed[:-8], packed[:-3], packed[8:], packed.float()):
        with pytest.raises(RuntimeError, match="damaged"):
            detector.load_state_dict({"_extra_state": damaged})
    later = bytearray(packed.numpy().tobytes().replace(b'"format": 4', b'"format": 5'))
    with pytest.raises(RuntimeError, match="Upgrade"):
        detector.load_state_dict({"_extra_state": torch.frombuffer(later, dtype=torch.uint8)})
    state._metadata[""]["version"] = 5
    with pytest.raises(RuntimeError, match="Upgrade"):
        detector.load_state_dict(state)
    assert detector(x).equal(before)


class Both(nn.Module):
    def __init__(self, detector):
        super().__init__()
        self.detector = detector

    def forward(self, x):
        return self.detector(x), self.detector.p_value(x)


def in_onnx(module, x):
    shapes = [{0: torch.export.Dim("rows")}]
    program = torch.onnx.export(module.eval(), (x[:8],), dynamic_shapes=shapes, dynamo=True)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    return session.run(None, {session.get_inputs()[0].name: x.numpy()})


@pytest.mark.parametrize("calibrated", [False, True])
def test_onnx_gives_scores_and_p_values(calibrated):
    x, clean, new = rows(3, 200, 4, dtype=torch.float32)
    model, new = Both(ts.OutlierDetector().fit(x)), 2 * new
    if calibrated:
        model.detector.calibrate(clean)
    for found, expected in zip(in_onnx(model, new), model(new), strict=True):
        close(found, expected, 1e-6)


def test_meta_initialisation_and_reset():
    with torch.device("meta"):
        detector = ts.OutlierDetector()
    detector.to_empty(device="cpu").reset_parameters()
    assert not detector.fitted
    detector.fit(rows(30, 3)).reset_parameters()
    assert not detector.fitted


@pytest.mark.parametrize("use_buffers", [False, True])
def test_weight_averaging_neither_fails_nor_blends_fits(use_buffers):
    frame = pd.DataFrame(rows(200, 3).numpy(), columns=["a", "b", "c"])
    model = nn.Sequential(nn.Linear(3, 3), ts.OutlierDetector().fit(frame))
    averaged, expected = AveragedModel(model, use_buffers=use_buffers), model[1].p_value(frame)
    for _ in range(3):
        averaged.update_parameters(model)
        model[1].fit(rows(150, 3, seed=1)).calibrate(rows(120, 3))
    assert averaged.module[1].p_value(frame).equal(expected)


def test_a_move_in_inference_mode_leaves_scores_differentiable():
    detector, x = ts.OutlierDetector().fit(rows(50, 3)), rows(4, 3).requires_grad_()
    with torch.inference_mode():
        detector._apply(torch.clone)  # what a change of device does
    assert torch.autograd.grad(detector(x).sum(), x)[0].abs().min() > 0
