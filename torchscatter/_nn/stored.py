"""The stored forms of a detector's model.

Formats 1 and 2 have a key of the state dict for each tensor. Format 3 packs the same tensors, and
two more, into the module's extra state, because loaders such as Hugging Face's hold every other
entry to the shape that it has before a fit. Format 4 adds the model's name, the guards, the garbage
groups, the classifier's distance term and the tally of the calibration rows. A fit that lacks any
of those scores as the release that wrote it did.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _options
from .._detect.drift import Tally
from .._detect.gaussians import Gaussians
from .._detect.labelling import Classifier
from .._detect.model import Model
from .._detect.null import Null
from .._detect.scorers import EmbeddingScorer, Garbage, Guard, Scorer, TableScorer
from .._tables.units import Units

FORMAT = 4
FORMAT_1 = ("location", "unit", "whitener", "law", "calibration", "labels")
FORMAT_2 = (
    *FORMAT_1,
    *("null", "tails", "length", "classes", "centres", "axes", "variances", "offsets"),
)
_WORD = 8  # A float64 has so many bytes, and so has the number that gives the header's length.


def as_named(model: Model) -> dict[str, Tensor]:
    """The tensors under their stored names. One that a fit does not need is left out."""
    device = model.units.unit.device
    # The Gaussians' own location is zero, so the name goes to that of the units.
    tensors: dict[str, Tensor | None] = model.gaussians._asdict() | {
        "location": model.units.pivot,
        "unit": model.units.unit,
        "length": model.units.length,
        "law": model.null.theory,
        "null": model.null.table,
        "tails": model.null.tails,
        "calibration": model.null.calibration,
        "labels": _as_bytes(model.columns, device),
        "classes": _as_bytes(model.classes, device),
        "model": _as_bytes([model.scorer.name], device),
    }
    if model.classifier is not None:
        tensors |= model.classifier._asdict()
    tensors |= _prefixed("tally", model.tally)
    if isinstance(model.scorer, EmbeddingScorer):
        tensors["background"] = model.scorer.background
        tensors |= _prefixed("garbage", model.scorer.garbage)
        for number, guard in enumerate(model.scorer.guards):
            tensors |= _prefixed(f"guard.{number}", guard)
    return {name: tensor for name, tensor in tensors.items() if tensor is not None}


def from_named(tensors: Mapping[str, Tensor], device: torch.device) -> Model | None:
    """The inverse of ``as_named``, for every format. It is ``None`` if there was no fit."""
    found = {
        name: tensor.detach().to(device, torch.float64, copy=True)
        for name, tensor in tensors.items()
        if tensor.numel()
    }
    if "location" not in found:
        return None
    classifier = None
    if "discriminant" in found:
        term_of_format_3 = found["discriminant"].new_tensor([1, 0])
        classifier = Classifier(found["discriminant"], found.get("distance_term", term_of_format_3))
    tally = _with_prefix("tally", found)
    return Model(
        units=Units(found["location"], found["unit"], found.get("length")),
        scorer=_scorer(found, name=_from_bytes(tensors.get("model"))),
        null=Null(
            theory=found["law"],
            table=found.get("null"),
            tails=found.get("tails"),
            calibration=found.get("calibration"),
        ),
        classifier=classifier,
        tally=Tally(**tally) if tally else None,
        columns=_from_bytes(tensors.get("labels")),
        classes=_from_bytes(tensors.get("classes")),
    )


def _scorer(found: Mapping[str, Tensor], name: tuple[str, ...] | None) -> Scorer:
    """Up to format 3 there is no name, and only the embedding model has a background."""
    origin = torch.zeros_like(found["location"])
    offsets = found.get("offsets", origin.new_zeros(1))
    gaussians = Gaussians(
        location=origin,
        whitener=found["whitener"],
        centres=found.get("centres", origin.new_zeros(1, len(origin))),
        axes=found.get("axes", origin.new_zeros(len(origin), len(offsets), 0)),
        variances=found.get("variances", origin.new_ones(1)),
        offsets=offsets,
    )
    if name != ("embedding",) and "background" not in found:
        return TableScorer(gaussians)
    guards: list[Guard] = []
    while f"guard.{len(guards)}.projection" in found:
        guards.append(Guard(**_with_prefix(f"guard.{len(guards)}", found)))
    garbage = _with_prefix("garbage", found)
    return EmbeddingScorer(
        gaussians=gaussians,
        background=found.get("background"),
        guards=tuple(guards),
        garbage=Garbage(**garbage) if garbage else None,
    )


def _prefixed(prefix: str, part: Guard | Garbage | Tally | None) -> dict[str, Tensor]:
    fields = {} if part is None else part._asdict()
    return {f"{prefix}.{name}": tensor for name, tensor in fields.items()}


def _with_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of ``_prefixed``."""
    return {
        name.removeprefix(f"{prefix}."): tensor
        for name, tensor in tensors.items()
        if name.startswith(f"{prefix}.")
    }


def _as_bytes(names: Sequence[object] | None, device: torch.device) -> Tensor:
    """The names as JSON. No names give no bytes."""
    text = list(json.dumps(names).encode()) if names else []
    return torch.tensor(text, dtype=torch.uint8, device=device)


def _from_bytes(text: Tensor | None) -> tuple[Any, ...] | None:
    if text is None or len(text) == 0:
        return None
    return tuple(json.loads(bytes(text.byte().tolist())))


def pack(tensors: Mapping[str, Tensor]) -> Tensor:
    """Bytes: the length of a JSON header, the header with the shapes, and the values in float64."""
    shapes = {name: tensor.shape for name, tensor in tensors.items()}
    header = json.dumps({"format": FORMAT, "shapes": shapes}).encode()
    parts = [len(header).to_bytes(_WORD, "little"), header]
    for tensor in tensors.values():
        parts.append(tensor.detach().cpu().double().numpy().astype("<f8", copy=False).tobytes())
    return torch.frombuffer(bytearray().join(parts), dtype=torch.uint8)


def unpack(packed: Tensor) -> dict[str, Tensor]:
    """The inverse of ``pack``."""
    try:
        data = packed.cpu().contiguous().numpy()
        end = _WORD + int.from_bytes(data[:_WORD].tobytes(), "little")
        header = json.loads(data[_WORD:end].tobytes())
        _options.check_format("OutlierDetector", header["format"], FORMAT)
        shapes = header["shapes"]
        values = np.frombuffer(data[end:], "<f8").astype(np.float64)
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        return {
            name: torch.from_numpy(part.reshape(shapes[name]))
            for name, part in zip(shapes, np.split(values, ends[:-1]), strict=True)
        }
    except (TypeError, ValueError, KeyError) as error:
        raise RuntimeError(
            "The stored state of the OutlierDetector is damaged: it must stay the bytes that "
            "state_dict gave, neither cast, averaged nor cut. Load the original, or fit again."
        ) from error


def migrate(
    _detector: torch.nn.Module,
    state: dict[str, Any],
    prefix: str,
    metadata: dict[str, Any],
    _strict: bool,
    missing_keys: list[str],
    *_: object,
) -> None:
    """A hook that packs formats 1 and 2. The keys tell them, since metadata is often lost."""
    _options.check_format("OutlierDetector", metadata.get("version", 1), FORMAT)
    found = {name: state.pop(prefix + name) for name in FORMAT_2 if prefix + name in state}
    if not found:
        return
    wanted = FORMAT_1 if set(found) <= set(FORMAT_1) else FORMAT_2
    absent = [prefix + name for name in wanted if name not in found]
    if absent:
        missing_keys += absent
    else:
        state[prefix + "_extra_state"] = pack(found).to(found["unit"].device)
