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
    trial: Trial | None  # Splits the inputs along the axis that turned out to hold the samples.


def find_layout(
    capture: Capture, place: Place, samples: Samples, trial: Trial | None, warn: Warn
) -> SampleCheck:
    """Find the axis of the samples, by running a few of them again in another order.

    That axis is the one whose size follows the number of samples. Each sample must then give the
    values that it gave among its former neighbours.
    """
    time_first = declares_time_first(place)
    attempts = [] if trial is None else [trial]
    if trial is not None and time_first:
        sizes = [tensor.shape[1] for _, tensor, _ in trial.tensors() if tensor.ndim > 1]
        count = trial.count if samples.certain or not sizes else sizes[0]
        attempts.append(trial.with_time_first(count))

    closest: tuple[float, SampleCheck] | None = None
    other_shape = None
    for attempt in attempts:
        indices = _regrouped(attempt.count)
        other = attempt.run(indices)
        if other is None:
            continue
        other_shape = len(indices), tuple(other.output.values.shape)
        for layout, error in _layouts_that_scale(capture, other, indices, attempt.count):
            if error <= tolerance(capture):
                return SampleCheck(layout, attempt)
            if closest is None or error < closest[0]:
                closest = error, SampleCheck(layout, attempt)

    shape = tuple(capture.output.values.shape)
    if closest is not None and _is_usable(closest[1], capture):
        warn(
            "neighbours",
            f"A sample's features changed by {closest[0]:.2g} of their size when it had other "
            "neighbours in its batch. The model mixes samples, or is random in eval mode, so "
            f"scores will depend on the batch. Name an earlier submodule, or {FUNCTION_REMEDY}.",
        )
        return closest[1]

    layout = guess_layout(capture, samples, time_first)
    rows = shape[layout.sample_axis]
    # If the count is only a guess, an output that ignores it may be right: the input that was
    # split may hold the nodes of graphs, say.
    is_refuted = other_shape is not None and (other_shape[1] != shape or rows == samples.number)
    if is_refuted or (samples.certain and rows != samples.number):
        seen = f", and {other_shape[0]} gave {other_shape[1]}" if other_shape else ""
        raise ValueError(
            f"A batch of {samples.number} samples gave {rows} rows of features, in an output of "
            f"shape {shape}{seen}. No axis has one entry for each sample. Name another submodule. "
            f"Or {POOL_REMEDY.lower()}{_other_outputs(capture)}."
        )
    if samples.number is not None and rows not in _possible_counts(capture):
        warn(
            "count",
            f"The batch seems to hold {samples.number} samples, but gave {rows} rows of features, "
            f"in an output of shape {shape}. If that is right, pass classes=, which counts the "
            f"samples. If not, name another submodule. Or {POOL_REMEDY.lower()}.",
        )
    return SampleCheck(layout, trial)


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


def _is_usable(check: SampleCheck, capture: Capture) -> bool:
    """Return whether a layout whose values differ still gives each sample a row of its own.

    That is doubtful for folded entries, and for a table that compares all pairs of samples.
    """
    if check.layout.is_folded or check.trial is None:
        return False
    other = check.trial.run(_regrouped(check.trial.count))
    assert other is not None
    sizes = zip(capture.output.values.shape, other.output.values.shape, strict=False)
    return sum(1 for before, after in sizes if before != after) <= 1


def _possible_counts(capture: Capture) -> set[int]:
    """The samples may be counted by any input, or be the items of a list of images."""
    counts: set[int] = set()
    for path, tensor in capture.origin.items():
        counts.update(tensor.shape[:2] if not tensor.is_nested else [tensor.size(0)])
        counts.update(int(part) + 1 for part in path.split(".") if part.isdigit())
    return counts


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
