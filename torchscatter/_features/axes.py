"""Which axis of an output holds the samples, and which the features."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from .batches import Samples
from .listening import Capture
from .masks import declared_kind
from .outputs import POOL_REMEDY
from .places import Place
from .recipe import Layout
from .trials import Trial, difference, tolerance

Warn = Callable[[str, str], None]  # Takes a topic and a message. Each topic is warned of once.

SEQUENCE_MODULES = (
    nn.RNNBase,
    nn.MultiheadAttention,
    nn.Transformer,
    nn.TransformerEncoder,
    nn.TransformerDecoder,
    nn.TransformerEncoderLayer,
    nn.TransformerDecoderLayer,
)
FUNCTION_REMEDY = "pass a function of (module, batch) in place of the name"


class SampleCheck(NamedTuple):
    """The outcome of ``find_layout``."""

    layout: Layout
    trial: Trial | None  # It splits the inputs into samples. It is ``None`` if that cannot be done.


def find_layout(
    capture: Capture, place: Place, samples: Samples, trial: Trial | None, warn: Warn
) -> SampleCheck:
    """Find the axis of the samples, by running a few of them again in another order.

    That axis is the one whose size follows the number of samples. Each sample must then give the
    values that it gave among its former neighbours.
    """
    time_first = declares_time_first(place)
    limit = tolerance(capture)
    rerun = None
    near_misses: list[tuple[float, SampleCheck]] = []
    for attempt in _ways_to_split(trial, samples, time_first):
        indices = _regrouped(attempt.count)
        other = attempt.run(indices)
        if other is None or difference(other.output.values, capture.output.values) <= limit:
            continue  # The samples are in an object that we cannot split, such as a graph.
        rerun = other
        for layout, error in _layouts_that_scale(capture, other, indices, attempt.count):
            if error <= limit:
                return SampleCheck(layout, attempt)
            if not layout.is_folded and _changed_axes(capture, other) <= 1:
                near_misses.append((error, SampleCheck(layout, attempt)))

    if near_misses:
        error, check = min(near_misses, key=lambda miss: miss[0])
        warn(
            "neighbours",
            f"A sample's features changed by {error:.2g} of their size when it had other "
            "neighbours in its batch. The model mixes samples, or is random in eval mode, so "
            f"scores will depend on the batch. Name an earlier submodule, or {FUNCTION_REMEDY}.",
        )
        return check

    layout = guess_layout(capture, samples, time_first)
    _check_count(capture, rerun, capture.output.values.shape[layout.sample_axis], samples, warn)
    return SampleCheck(layout, trial=None)


def _ways_to_split(trial: Trial | None, samples: Samples, time_first: bool) -> Iterator[Trial]:
    if trial is None:
        return
    yield trial
    if time_first:
        sizes = [tensor.shape[1] for _, tensor, _ in trial.tensors() if tensor.ndim > 1]
        yield trial.with_time_first(trial.count if samples.certain or not sizes else sizes[0])


def _check_count(
    capture: Capture, rerun: Capture | None, rows: int, samples: Samples, warn: Warn
) -> None:
    """No trial has found the samples in the output, so hold its ``rows`` against their number."""
    seen = (
        f"A batch of {samples.number} samples gave {rows} rows of features, in an output of "
        f"shape {tuple(capture.output.values.shape)}."
    )
    if rerun is not None:
        seen += (
            f" Another choice of its samples gave the shape {tuple(rerun.output.values.shape)}, "
            "and no axis had one entry for each sample."
        )
    remedy = f"Name another submodule. Or {POOL_REMEDY.lower()}{_other_outputs(capture)}."
    has_changed_shape = rerun is not None and _changed_axes(capture, rerun) > 0
    if rows == samples.number:
        if has_changed_shape:  # It is a table of all pairs of samples, say.
            raise ValueError(f"{seen} {remedy}")
        if rerun is not None:
            warn("count", f"{seen} {remedy}")
    elif samples.certain:
        raise ValueError(f"{seen} {remedy}")
    elif samples.number is not None and (has_changed_shape or not _may_count(capture, rows)):
        # The count itself may be wrong: the first input may hold the points of several clouds.
        warn(
            "count", f"{seen} If it held {rows} samples, pass classes=, which counts them. {remedy}"
        )


def _changed_axes(capture: Capture, other: Capture) -> int:
    sizes = zip(capture.output.values.shape, other.output.values.shape, strict=False)
    return sum(1 for before, after in sizes if before != after)


def _regrouped(count: int) -> list[int]:
    """Return another number of samples in another order, which is not just the reverse one."""
    if count == 1:
        return [0, 0]
    if count == 2:
        return [1, 1, 0]
    return [count - 1, (count - 1) // 2]


def _layouts_that_scale(
    capture: Capture, other: Capture, indices: list[int], count: int
) -> Iterator[tuple[Layout, float]]:
    """Yield each layout that the two shapes allow, with the ``difference`` of the values."""
    shape = capture.output.values.shape
    other_shape = other.output.values.shape
    for axis, other_size in enumerate(other_shape):
        each, remainder = divmod(other_size, len(indices))
        sizes = list(shape)
        if count == 1 and len(shape) < len(other_shape):
            sizes.insert(axis, 1)
        if remainder or len(sizes) != len(other_shape) or sizes[axis] != each * count:
            continue
        if count == 1 and tuple(sizes) == other_shape:
            continue
        layout = Layout(len(other_shape), sample_axis=axis, is_folded=each > 1)
        expected = layout.arrange(capture, count)[indices]
        found = layout.arrange(other, len(indices))
        # A model that pads for itself pads to the longest sample of each batch.
        common = tuple(slice(min(pair)) for pair in zip(found.shape, expected.shape, strict=True))
        yield layout, difference(found[common], expected[common])


def _may_count(capture: Capture, rows: int) -> bool:
    """The samples may be counted by any input, or be the items of a list of images."""
    counts: set[int] = set()
    for path, tensor in capture.origin.items():
        if tensor.ndim > 0:
            counts.add(tensor.size(0))
        if tensor.ndim > 1 and not tensor.is_nested and capture.output.values.ndim == 3:
            counts.add(tensor.size(1))  # Sequences may have their time first.
        counts.update(int(part) + 1 for part in path.split(".") if part.isdigit())
    return rows in counts


def _other_outputs(capture: Capture) -> str:
    others = list(capture.output.alternatives)[:8]
    return f": it took {capture.output.path!r}, and there are also {others}" if others else ""


def guess_layout(capture: Capture, samples: Samples, time_first: bool) -> Layout:
    """Go by the sizes, and then by ``batch_first``, where no trial can be run."""
    shape = capture.output.values.shape
    if len(shape) != 3 or capture.output.lengths is not None:
        return Layout(len(shape))
    matches = [axis for axis in (0, 1) if samples.certain and shape[axis] == samples.number]
    if len(matches) == 1:
        return Layout(3, sample_axis=matches[0])
    return Layout(3, sample_axis=1 if time_first else 0)


def declares_time_first(place: Place) -> bool:
    """Return whether the module, or the sequence model around it, has ``batch_first=False``."""
    around = [link.module for link in place.links if isinstance(link.module, SEQUENCE_MODULES)]
    owner = around[-1] if around else place.module
    return any(getattr(module, "batch_first", True) is False for module in owner.modules())


def find_feature_axis(
    values: Tensor, layout: Layout, place: Place, trial: Trial | None
) -> tuple[int, bool]:
    """Return the axis of the features in the arranged output, and whether there is evidence for it.

    It is the first or the last axis after the samples, and its size is the width of a layer. If
    both sizes are widths, or neither is, a trial decides: a smaller input gives fewer positions,
    but as many features.
    """
    first = 2 if layout.is_folded else 1
    last = values.ndim - 1
    if last <= first:
        return last, True

    widths = list(declared_widths(place))
    # An exporter's dynamic size is no int, and never the width of a layer.
    static = [axis for axis in (first, last) if isinstance(values.shape[axis], int)]
    matching = [axis for axis in static if values.shape[axis] in dict(widths)]
    if len(matching) == 1:
        return matching[0], True
    if trial is not None and next(place.model.parameters(), None) is not None:
        fixed = {first, last} - _axes_that_follow_the_input(values, layout, trial)
        if len(fixed) == 1:
            return fixed.pop(), True
    for width, channels_first in widths:  # The layer that was defined last comes first.
        axes = [axis for axis in static if values.shape[axis] == width]
        if axes:
            return axes[0 if channels_first else -1], True
    return (last if last == first + 1 else first), False


def _axes_that_follow_the_input(values: Tensor, layout: Layout, trial: Trial) -> set[int]:
    """Halve each axis of the first input in turn, and see which axes of the output change."""
    tensors = trial.tensors()
    if not tensors:
        return set()
    _, first, sample_axis = tensors[0]
    changed = set()
    for axis, size in enumerate(first.shape):
        if axis == sample_axis or size < 2:
            continue
        halve = partial(_halved, ndim=first.ndim, axis=axis, size=size)
        other = trial.run([0, 0], halve, name=("halved", axis))
        if other is not None and other.output.values.ndim == layout.ndim:
            shape = layout.arrange(other, 2).shape
            changed |= {k for k in range(1, values.ndim) if shape[k] != values.shape[k]}
    return changed


def _halved(path: str, tensor: Tensor, sample_axis: int, ndim: int, axis: int, size: int) -> Tensor:
    half = (size + 1) // 2
    kind = declared_kind(path, tensor)
    if kind == "lengths":
        return tensor.clamp_max(half)
    if kind is not None:
        axis = tensor.ndim - 1
    elif tensor.ndim != ndim:
        return tensor
    return tensor.narrow(axis, 0, half) if tensor.shape[axis] == size else tensor


def modules_up_to(place: Place) -> list[nn.Module]:
    """Return the model's modules in the order of their definition, up to the end of this one."""
    modules = list(place.model.modules())
    positions = {module: position for position, module in enumerate(modules)}
    end = max(positions.get(module, len(modules)) for module in place.module.modules())
    return modules[: end + 1]


def declared_widths(place: Place) -> Iterator[tuple[int, bool]]:
    """Yield each layer's width, and whether its channels come first, from the last one back."""
    for module in reversed(modules_up_to(place)):
        if isinstance(module, nn.RNNBase):
            directions = 2 if module.bidirectional else 1
            yield directions * (module.proj_size or module.hidden_size), False
        for name in ("out_channels", "num_features", "num_channels"):
            width = getattr(module, name, None)
            if isinstance(width, int):
                yield width, getattr(module, "dim", 1) != -1
        for name in ("out_features", "embedding_dim", "embed_dim", "hidden_size", "nf"):
            width = getattr(module, name, None)
            if isinstance(width, int):
                yield width, False
        if isinstance(module, nn.LayerNorm | nn.RMSNorm):
            channels_first = getattr(module, "data_format", "") == "channels_first"
            yield module.normalized_shape[-1], channels_first
