"""CIFAR images with synthetic dirt: garbage of several kinds, and edited copies of real images."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageOps
from torch import Tensor
from transformers import AutoModel

from .encoders import CACHE, as_imagenet, cifar

SIZE = (32, 32)
TRAIN_IMAGES = 1500
TEST_IMAGES = 300
IMAGES_OF_A_KIND = 12  # of each kind of garbage
COPIES_OF_AN_EDIT = 20

Edit = Callable[[Image.Image], Image.Image]
Garbage = Callable[[Image.Image, np.random.Generator], Image.Image]


def _as_jpeg(image: Image.Image, quality: int) -> Image.Image:
    file = io.BytesIO()
    image.save(file, "JPEG", quality=quality)
    return Image.open(file).convert("RGB")


def _from_array(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def _with_grain(image: Image.Image) -> Image.Image:
    pixels = np.asarray(image)
    generator = np.random.default_rng(int(pixels.sum()))
    return _from_array(pixels + generator.normal(0, 4, pixels.shape))


def _with_mark(image: Image.Image) -> Image.Image:
    marked = image.copy()
    ImageDraw.Draw(marked).rectangle((26, 28, 30, 30), fill="white")
    return marked


def _one_colour(_: Image.Image, generator: np.random.Generator) -> Image.Image:
    return Image.new("RGB", SIZE, tuple(generator.integers(0, 256, 3).tolist()))


def _gradient(_: Image.Image, generator: np.random.Generator) -> Image.Image:
    start, end = generator.integers(0, 256, (2, 3))
    return _from_array(np.tile(np.linspace(start, end, SIZE[0]), (SIZE[1], 1, 1)))


def _stripes(_: Image.Image, generator: np.random.Generator) -> Image.Image:
    colours = generator.integers(0, 256, (2, 3))
    stripe = np.arange(SIZE[0]) // generator.integers(1, 5) % 2
    return _from_array(np.tile(colours[stripe], (SIZE[1], 1, 1)))


def _error_text(_: Image.Image, generator: np.random.Generator) -> Image.Image:
    image = Image.new("RGB", SIZE, "white")
    ImageDraw.Draw(image).text((2, 3), f"Error\n{generator.integers(400, 600)}", fill="black")
    return image


def _truncated(image: Image.Image, generator: np.random.Generator) -> Image.Image:
    pixels = np.array(image)
    pixels[generator.integers(3, 9) :] = 128
    return _from_array(pixels)


EDITS: dict[str, Edit] = {
    "same file": lambda image: image,
    "brighter": lambda image: ImageEnhance.Brightness(image).enhance(1.12),
    "cropped": lambda image: image.crop((1, 1, 31, 31)).resize(SIZE, Image.Resampling.BICUBIC),
    "recompressed": lambda image: _as_jpeg(image, quality=70),
    "resized": lambda image: image.resize((28, 28)).resize(SIZE),
    "contrast": lambda image: ImageEnhance.Contrast(image).enhance(1.25),
    "mirrored": ImageOps.mirror,
    "grain": _with_grain,
    "marked": _with_mark,
    "paler": lambda image: ImageEnhance.Color(image).enhance(0.6),
}

GARBAGE: dict[str, Garbage] = {
    "black": lambda *_: Image.new("RGB", SIZE),
    "one colour": _one_colour,
    "noise": lambda _, generator: _from_array(generator.integers(0, 256, (*SIZE, 3))),
    "blurred": lambda image, _: image.filter(ImageFilter.GaussianBlur(5)),
    "gradient": _gradient,
    "stripes": _stripes,
    "error text": _error_text,
    "truncated": _truncated,
    "dark": lambda image, _: ImageEnhance.Brightness(image).enhance(0.03),
}


class Pool(NamedTuple):
    """Images from which a benchmark draws its dirty data sets."""

    images: Tensor  # (n, 3, 32, 32) uint8
    labels: Tensor  # random for garbage
    roles: list[str]  # "train", "test", "unseen", "garbage" or "copy"
    kinds: list[str]  # the key in GARBAGE or EDITS, else ""
    sources: Tensor  # the training image that a copy was made from, else -1


def pool(folder: Path) -> Pool:
    """Draw clean images from the CIFAR ``folder``, and make the dirt."""
    data = cifar(folder)
    generator = np.random.default_rng(0)
    entries: list[tuple[Image.Image, int, str, str, int]] = []

    def picture(pixels: Tensor) -> Image.Image:
        return _from_array((255 * pixels).round().permute(1, 2, 0).numpy())

    order = generator.permutation(len(data.train))
    for index in order[:TRAIN_IMAGES]:
        entries.append((picture(data.train[index]), int(data.train_labels[index]), "train", "", -1))
    for index in generator.permutation(len(data.test))[:TEST_IMAGES]:
        entries.append((picture(data.test[index]), int(data.test_labels[index]), "test", "", -1))
    for index in generator.permutation(len(data.unseen))[:100]:
        entries.append((picture(data.unseen[index]), int(generator.integers(10)), "unseen", "", -1))

    spare = iter(order[TRAIN_IMAGES:])
    for kind, make in GARBAGE.items():
        for _ in range(IMAGES_OF_A_KIND):
            image = make(picture(data.train[next(spare)]), generator)
            entries.append((image, int(generator.integers(10)), "garbage", kind, -1))

    sources = iter(range(TRAIN_IMAGES))
    for kind, edit in EDITS.items():
        for _ in range(COPIES_OF_AN_EDIT):
            source = next(sources)
            original, label, *_ = entries[source]
            entries.append((edit(original), label, "copy", kind, source))

    images, labels, roles, kinds, originals = zip(*entries, strict=True)
    return Pool(
        images=torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2),
        labels=torch.tensor(labels),
        roles=list(roles),
        kinds=list(kinds),
        sources=torch.tensor(originals),
    )


@torch.no_grad()
def pool_features(encoder: str, images: Tensor) -> Tensor:
    """The features of the pool's images, which are cached."""
    path = CACHE / f"dirt-{encoder.replace('/', '-')}.pt"
    if not path.exists():
        model = AutoModel.from_pretrained(encoder).eval()
        outputs = (model(as_imagenet(batch / 255)).pooler_output for batch in images.split(32))
        CACHE.mkdir(parents=True, exist_ok=True)
        torch.save(torch.cat([output.flatten(1) for output in outputs]), path)
    return torch.load(path)
