"""How convolutions and poolings shorten a sequence."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

_SLIDING = nn.Conv1d, nn.Conv2d, nn.MaxPool1d, nn.MaxPool2d, nn.AvgPool1d, nn.AvgPool2d


class Window(NamedTuple):
    """Turns a length into ``(length + offset) // stride``."""

    stride: int = 1
    offset: int = 0

    def then(self, other: "Window") -> "Window":
        """Return the one window that acts as these two do in a row."""
        return Window(self.stride * other.stride, self.offset + other.offset * self.stride)

    def size_for(self, length: int) -> int:
        """Return how many positions an input of this length gives."""
        return (length + self.offset) // self.stride


def declared_windows(modules: Sequence[nn.Module]) -> list[Window]:
    """Return the window of each run of consecutive convolutions and poolings among the modules."""
    layers = [module for module in modules if isinstance(module, _SLIDING)]
    found = []
    for axis in (0, -1):  # Time may be either axis of a spectrogram.
        windows = [_window_of(layer, axis) for layer in layers]
        for start in range(len(windows)):
            total = Window()
            for window in windows[start:]:
                total = total.then(window)
                found.append(total)
    return list(dict.fromkeys(found))


def estimated_windows(length: int, size: int) -> list[Window]:
    """Go by two lengths alone: extra tokens were put in front, or the stride is their ratio."""
    windows = [Window(stride=1, offset=size - length)]
    stride = round(length / size)
    if stride > 1:
        # The last, partial window may be dropped, or kept. Or else the output ends with the input.
        windows += [Window(stride, offset) for offset in (0, stride - 1, size * stride - length)]
    return [window for window in windows if window.size_for(length) == size]


def _window_of(layer: nn.Module, axis: int) -> Window:
    """Follow the formula that torch's manual gives for the size of a layer's output."""

    def along_axis(name: str) -> int:
        value = getattr(layer, name, 1)
        return value[axis] if isinstance(value, tuple | list) else value

    if layer.padding == "same":
        return Window()
    padding = 0 if layer.padding == "valid" else along_axis("padding")
    stride = along_axis("stride")
    reach = along_axis("dilation") * (along_axis("kernel_size") - 1) + 1
    rounding = stride - 1 if getattr(layer, "ceil_mode", False) else 0
    return Window(stride, offset=2 * padding - reach + stride + rounding)
