"""A row as a piece of a page: a picture or a text. Whatever users give is escaped here."""

import base64
import html
import importlib
import io
from typing import Any

import numpy as np
import torch

_SIDE = 192  # pixels: twice the size on the page, for sharp screens
_MAX_TEXT = 300  # characters


def text(value: Any) -> str:
    """As text, however it looks."""
    whole = str(value)
    return html.escape(whole if len(whole) <= _MAX_TEXT else whole[:_MAX_TEXT] + "…")


def shown(value: Any, name: str) -> str:
    """An image, which is called ``name``, or else a text."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().float().numpy()
    is_array = isinstance(value, np.ndarray) and value.ndim > 1
    if not (is_array or hasattr(value, "thumbnail")):
        return f"<p>{text(value)}</p>"
    image = _from_array(value) if is_array else value.convert("RGB")
    image.thumbnail((_SIDE, _SIDE))
    image.save(file := io.BytesIO(), "PNG")
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{text(name)}" src="data:image/png;base64,{data}">'


def _from_array(pixels: np.ndarray) -> Any:
    try:
        pillow = importlib.import_module("PIL.Image")
    except ModuleNotFoundError:
        raise ModuleNotFoundError("Images need Pillow. Run 'pip install pillow'.") from None
    if pixels.ndim == 3 and pixels.shape[0] in (1, 3, 4) and pixels.shape[2] not in (1, 3, 4):
        pixels = pixels.transpose(1, 2, 0)
    if pixels.ndim > 3 or (pixels.ndim == 3 and pixels.shape[2] not in (1, 3, 4)):
        raise ValueError(
            f"show gave an array of shape {pixels.shape}. Give (height, width), with 1, 3 or 4 "
            "channels first or last, or a text."
        )
    values = np.nan_to_num(pixels.astype(np.float64), posinf=0, neginf=0)
    low, high = min(values.min(), 0), max(values.max(), 1)  # standardised images are stretched
    if pixels.dtype == np.uint8:
        high = 255
    levels = ((values - low) * (255 / (high - low))).round().astype(np.uint8)
    return pillow.fromarray(levels[..., 0] if levels.shape[2:] == (1,) else levels)


def histogram(others: np.ndarray, crowd: np.ndarray) -> str:
    """Both along the axis that parts them. Heights are square roots, so that a few rows show."""
    edges = np.histogram_bin_edges(np.r_[others, crowd], 48)
    counts = [np.histogram(values, edges)[0] ** 0.5 for values in (others, crowd)]
    bars = "".join(
        f'<rect class="{kind}" x="{5 * k}" y="{60 - height:.1f}" width="4" height="{height:.1f}"/>'
        for kind, roots in zip(("others", "crowd"), counts, strict=True)
        for k, height in enumerate(58 * roots / np.max(counts))
        if height
    )
    words = f"The crowd lies {np.median(crowd):.1f} deviations from the rest"
    chart = f'<svg viewBox="0 0 240 60" role="img" aria-label="{words}">{bars}</svg>'
    return f'<figure class="chart">{chart}<figcaption>{words}</figcaption></figure>'
