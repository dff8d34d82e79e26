"""CLINC150 and CIFAR, and their features under encoders from Hugging Face, which are cached."""

import io
import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

TEXT_ENCODERS = "sentence-transformers/all-MiniLM-L6-v2", "intfloat/e5-small-v2"
IMAGE_ENCODERS = "facebook/dinov2-small", "microsoft/resnet-50"
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "torchscatter-benchmarks"
SIDE = 112  # pixels: half the encoders' own size, at a quarter of the work
IMAGENET_MEAN, IMAGENET_STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])


class Splits(NamedTuple):
    """Samples or features to fit, new ones of the same classes, and ones of other classes."""

    train: Any
    test: Any
    unseen: Any
    train_labels: Tensor
    test_labels: Tensor


def clinc(folder: Path) -> Splits:
    """Lists of sentences."""
    data = json.loads((folder / "data_full.json").read_text())
    intents = sorted({intent for _, intent in data["train"]})
    texts = ([text for text, _ in data[part]] for part in ("train", "test", "oos_test"))
    labels = (torch.tensor([intents.index(k) for _, k in data[part]]) for part in ("train", "test"))
    return Splits(*texts, *labels)


def cifar(folder: Path) -> Splits:
    """``(n, 3, 32, 32)`` images from 0 to 1, out of ``images.zip``: ``part/class/name.jpg``."""
    images, labels = [], []
    with zipfile.ZipFile(folder / "images.zip") as archive:
        for part in ("train/", "test/", "unseen/"):
            names = sorted(name for name in archive.namelist() if name.startswith(part))
            pixels = np.stack([Image.open(io.BytesIO(archive.read(name))) for name in names])
            images.append(torch.from_numpy(pixels).permute(0, 3, 1, 2) / 255)
            labels.append(np.unique([name.split("/")[1] for name in names], return_inverse=True)[1])
    return Splits(*images, *map(torch.from_numpy, labels[:2]))


def as_imagenet(images: Tensor, side: int = SIDE) -> Tensor:
    """Resized and standardised, as the image encoders expect."""
    resized = torch.nn.functional.interpolate(images, side, mode="bicubic")
    return (resized - IMAGENET_MEAN[:, None, None]) / IMAGENET_STD[:, None, None]


@torch.no_grad()
def _embed_sentences(model: Any, texts: Sequence[str]) -> Tensor:
    """The mean over the tokens. Sentences of one length share a batch, to save padding."""
    tokenizer, parts = AutoTokenizer.from_pretrained(model.name_or_path), []
    order = torch.tensor([len(ids) for ids in tokenizer(texts).input_ids]).argsort(stable=True)
    for places in order.split(128):
        batch = tokenizer([texts[k] for k in places], padding=True, return_tensors="pt")
        mask = batch.attention_mask.unsqueeze(2)
        parts.append((model(**batch).last_hidden_state * mask).sum(1) / mask.sum(1))
    return torch.cat(parts)[order.argsort()]


@torch.no_grad()
def _embed_images(model: Any, images: Tensor) -> Tensor:
    return torch.cat([model(as_imagenet(x)).pooler_output.flatten(1) for x in images.split(32)])


def features(encoder: str, folder: Path) -> Splits:
    """Of the data set in ``folder``."""
    text = (folder / "data_full.json").exists()
    path = CACHE / f"{'clinc' if text else 'cifar'}-{encoder.replace('/', '-')}.pt"
    if not path.exists():
        model, data = AutoModel.from_pretrained(encoder).eval(), (clinc if text else cifar)(folder)
        embed = _embed_sentences if text else _embed_images
        CACHE.mkdir(parents=True, exist_ok=True)
        torch.save([*(embed(model, part) for part in data[:3]), *data[3:]], path)
    return Splits(*torch.load(path))
