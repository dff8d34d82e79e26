"""Pictures for the page: a user's image as a thumbnail, and the histogram of a crowd."""

import base64
import html
import importlib
import io
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

if TYPE_CHECKING:
    from PIL.Image import Image

_SIDE = 256  # pixels: twice the size on the page, for sharp screens
_LARGEST_PNG = 16_000  # bytes; a larger thumbnail is a photograph, which JPEG stores better
_CHANNELS = (1, 2, 3, 4)  # grey or colour, each with or without opacity
_SQUARES = 8  # a side of the chequerboard behind a transparent image
_SQUARE_GREYS = (232, 184)  # Both black and white stand out against these.
_BINS = 48


class ShapeError(ValueError):
    """An array that cannot be an image: a fault of the program, not of one sample."""


def is_picture(value: object) -> bool:
    """Whether this is an image of Pillow, or an array with at least two axes."""
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.ndim > 1
    return hasattr(value, "thumbnail")


def picture_html(value: Any, name: str) -> str:
    """An ``img`` element that holds the picture itself. ``value`` is left as it is."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.is_floating_point() else value).numpy()
    image = _from_array(value) if isinstance(value, np.ndarray) else _from_pillow(value)
    image.thumbnail((_SIDE, _SIDE))
    if image.mode == "RGBA":
        image = _on_chequerboard(image)
    kind = "png"
    data = _encoded(image, kind)
    if len(data) > _LARGEST_PNG:
        kind = "jpeg"
        data = _encoded(image, kind)
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{html.escape(name)}" src="{source}">'


def _pillow(module: str = "Image") -> ModuleType:
    try:
        return importlib.import_module(f"PIL.{module}")
    except ModuleNotFoundError:
        raise ModuleNotFoundError("Images need Pillow. Run 'pip install pillow'.") from None


def _encoded(image: "Image", kind: str) -> bytes:
    image.info.clear()  # A colour profile or an orientation no longer describes these pixels.
    file = io.BytesIO()
    image.save(file, kind, quality=85)
    return file.getvalue()


def _from_pillow(image: "Image") -> "Image":
    """An upright copy in RGB or RGBA."""
    image = _pillow("ImageOps").exif_transpose(image)
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion would clip these at 255.
        return _from_array(np.asarray(image))
    transparent = image.mode.endswith(("A", "a")) or "transparency" in image.info
    return image.convert("RGBA" if transparent else "RGB")


def _from_array(pixels: np.ndarray) -> "Image":
    """In RGB or RGBA."""
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    if pixels.ndim == 3 and pixels.shape[0] in _CHANNELS and pixels.shape[2] not in (1, 3, 4):
        pixels = pixels.transpose(1, 2, 0) if pixels.shape[2] != 2 else pixels
    if pixels.size and (pixels.ndim != 3 or pixels.shape[2] not in _CHANNELS):
        raise ShapeError(
            f"show gave an array of shape {pixels.shape}. Give (height, width), with 1 to 4 "
            "channels first or last, or a text."
        )
    if not np.isfinite(pixels).any():
        raise ValueError("The image has no finite pixel.")
    has_opacity = pixels.shape[2] in (2, 4)
    colours = pixels[..., :-1] if has_opacity else pixels
    levels = np.broadcast_to(_levels(colours), (*pixels.shape[:2], 3))
    if has_opacity:
        levels = np.dstack([levels, _levels(pixels[..., -1:])])
    return _pillow().fromarray(np.ascontiguousarray(levels))


def _levels(pixels: np.ndarray) -> np.ndarray:
    """As uint8. Zero stays black unless there are negative values, so a dark image looks dark."""
    if pixels.dtype == np.uint8:
        return pixels
    values = np.nan_to_num(pixels.astype(np.float64), posinf=0, neginf=0)
    black = min(values.min(), 0)
    white = max(values.max(), 1)
    if pixels.dtype.kind in "iu" and white > 1:
        # Sixteen bits often hold only 10, 12 or 14, so go by the bits that are in use.
        white = 2 ** max(8, int(white).bit_length()) - 1
    return ((values - black) * (255 / (white - black))).round().astype(np.uint8)


def _on_chequerboard(image: "Image") -> "Image":
    side = max(1, max(image.size) // _SQUARES)
    rows, columns = np.indices((image.height, image.width)) // side
    board = np.array(_SQUARE_GREYS, np.uint8)[(rows + columns) % 2]
    return (
        _pillow().alpha_composite(_pillow().fromarray(board).convert("RGBA"), image).convert("RGB")
    )


def histogram_html(others: np.ndarray, crowd: np.ndarray) -> str:
    """Both along the axis that parts them. Heights are square roots, so that a few rows show."""
    edges = np.histogram_bin_edges(np.concatenate([others, crowd]), _BINS)
    heights = {
        "others": np.sqrt(np.histogram(others, edges)[0]),
        "crowd": np.sqrt(np.histogram(crowd, edges)[0]),
    }
    tallest = max(roots.max() for roots in heights.values())
    bars = "".join(
        f'<rect class="{kind}" x="{5 * k}" y="{60 - height:.1f}" width="4" height="{height:.1f}"/>'
        for kind, roots in heights.items()
        for k, height in enumerate(58 * roots / tallest)
        if height
    )
    words = "The crowd, in orange, beside the rest of its class"
    return f'<svg viewBox="0 0 {5 * _BINS} 60" role="img" aria-label="{words}">{bars}</svg>'
