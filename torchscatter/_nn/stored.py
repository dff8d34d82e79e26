"""The stored forms of a detector's model.

Formats 1 and 2 have a key of the state dict for each tensor. Format 3 packs the same tensors, and
two more, into the module's extra state. Loaders such as Hugging Face's hold every other entry to
the shape that it has before a fit.
"""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _options
from .._detect.model import Gaussians, Model
from .._detect.null import Null
from .._tables.units import Units

FORMAT = 3
FORMAT_1 = "location", "unit", "whitener", "law", "calibration", "labels"
FORMAT_2 = (
    *FORMAT_1,
    "null",
    "tails",
    "length",
    "classes",
    "centres",
    "axes",
    "variances",
    "offsets",
)
_STORED_AS = {"table": "null", "theory": "law"}
_WORD = 8  # bytes in a float64, and in the number that gives the header's length


def as_named(model: Model) -> dict[str, Tensor]:
    """The tensors under their stored names. One that a fit does not need is left out."""
    units, fit, null = model.units, model.gaussians._asdict(), model.null._asdict()
    tensors = fit | {"location": units.pivot, "unit": units.unit, "length": units.length}
    tensors |= {_STORED_AS.get(name, name): tensor for name, tensor in null.items()}
    for name, names in ("labels", model.columns), ("classes", model.classes):
        text = list(json.dumps(names).encode()) if names else []
        tensors[name] = torch.tensor(text, dtype=torch.uint8, device=units.unit.device)
    return {name: tensor for name, tensor in tensors.items() if tensor is not None}


def from_named(tensors: Mapping[str, Tensor], device: torch.device) -> Model | None:
    """The inverse of ``as_named``, for every format; ``None`` if there was no fit."""
    columns, classes = (
        tuple(json.loads(bytes(text.byte().tolist()))) if text is not None and len(text) else None
        for text in map(tensors.get, ("labels", "classes"))
    )
    found = {
        name: tensor.detach().to(device, torch.float64, copy=True)
        for name, tensor in tensors.items()
        if tensor.numel()
    }
    if (pivot := found.get("location")) is None:
        return None
    one_ellipsoid = {
        "location": torch.zeros_like(pivot),
        "centres": torch.zeros_like(pivot).unsqueeze(0),
        "axes": pivot.new_zeros(len(pivot), len(found.get("offsets", [0])), 0),
        "variances": pivot.new_ones(1),
        "offsets": pivot.new_zeros(1),
    }
    fit = one_ellipsoid | {name: found[name] for name in Gaussians._fields[1:] if name in found}
    null = Null(found["law"], *map(found.get, ("null", "tails", "calibration")))
    units = Units(pivot, found["unit"], found.get("length"))
    return Model(units, Gaussians(**fit), null, columns, classes)


def pack(tensors: Mapping[str, Tensor]) -> Tensor:
    """Bytes: the length of a JSON header, the header with the shapes, and the values in float64."""
    shapes = {name: tensor.shape for name, tensor in tensors.items()}
    header = json.dumps({"format": FORMAT, "shapes": shapes}).encode()
    parts = [len(header).to_bytes(_WORD, "little"), header]
    parts += [
        t.detach().cpu().double().numpy().astype("<f8", copy=False).tobytes()
        for t in tensors.values()
    ]
    return torch.frombuffer(bytearray().join(parts), dtype=torch.uint8)


def unpack(packed: Tensor) -> dict[str, Tensor]:
    """The inverse of ``pack``."""
    try:
        data = packed.cpu().contiguous().numpy()
        end = _WORD + int.from_bytes(data[:_WORD].tobytes(), "little")
        header = json.loads(data[_WORD:end].tobytes())
        _options.check_format("OutlierDetector", header["format"], FORMAT)
        values, shapes = np.frombuffer(data[end:], "<f8").astype(np.float64), header["shapes"]
        parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
        return {
            k: torch.from_numpy(v.reshape(shapes[k])) for k, v in zip(shapes, parts, strict=True)
        }
    except (TypeError, ValueError, KeyError) as error:
        raise RuntimeError(
            "The stored state of the OutlierDetector is damaged: it must stay the bytes that "
            "state_dict gave, neither cast, averaged nor cut. Load the original, or fit again."
        ) from error


def map_tensors(function: Callable[[Tensor], Tensor], model: Model) -> Model:
    """The model with ``function`` applied to each tensor."""

    def mapped(part: Any) -> Any:
        return type(part)(*(None if tensor is None else function(tensor) for tensor in part))

    return Model(mapped(model.units), mapped(model.gaussians), mapped(model.null), *model[3:])
