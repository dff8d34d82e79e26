"""What scoring adds to a model's forward pass, and what the checks add to an extraction."""

import argparse
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

import torchscatter as ts

from .encoders import TEXT_ENCODERS, clinc
from .timing import header, row

BATCH_SIZE = 32
ROWS_AN_INTENT = 20  # The cost of a score depends on the classes, and hardly on the rows.
BATCHES = 60

Batch = Mapping[str, Tensor]


def seconds(function: Callable[..., object], batch: Batch) -> float:
    start = time.perf_counter()
    function(**batch)
    return time.perf_counter() - start


@torch.inference_mode()
def compare(scored: ts.ScoredModel, batches: list[Batch]) -> tuple[float, float]:
    """Return the median seconds of the plain model, and the median share that scoring adds.

    The two take turns on each batch, so that a change in the machine's speed affects both.
    """
    scored(**batches[0])  # This warms up.
    plain_times = []
    shares = []
    for index, batch in enumerate(batches):
        # A second pass over a batch may be the faster one, so each goes first half of the time.
        order = [scored.model, scored] if index % 2 else [scored, scored.model]
        times = {module: seconds(module, batch) for module in order}
        plain_times.append(times[scored.model])
        shares.append(times[scored] / times[scored.model] - 1)
    return statistics.median(plain_times), statistics.median(shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clinc", type=Path, required=True, help="the folder of data_full.json")
    data = clinc(parser.parse_args().clinc)
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(TEXT_ENCODERS[0])
    model = AutoModel.from_pretrained(TEXT_ENCODERS[0]).eval()

    def batches_of(texts: list[str], indices: Tensor) -> list[Batch]:
        parts = ([texts[index] for index in some] for some in indices.split(BATCH_SIZE))
        return [tokenizer(part, padding=True, return_tensors="pt") for part in parts]

    by_intent = [(data.train_labels == k).nonzero()[:, 0] for k in data.train_labels.unique()]
    chosen = torch.cat([indices[:ROWS_AN_INTENT] for indices in by_intent])
    labels = data.train_labels[chosen]
    batches = batches_of(data.train, chosen)
    sizes: list[int] = []
    with model.embeddings.register_forward_hook(lambda *call: sizes.append(len(call[2]))):
        features, _ = ts.extract_features(model, batches, "")
    print(
        f"Extracting {len(features)} rows took {len(sizes) - len(batches)} extra passes, "
        f"of {sum(sizes) - len(features)} samples in all."
    )

    few = labels < 10
    detectors = {
        "no classes": ts.OutlierDetector().fit(features),
        "10 classes": ts.OutlierDetector(normalize=True).fit(features[few], classes=labels[few]),
        "150 classes": ts.OutlierDetector(normalize=True).fit(features, classes=labels),
    }
    requests = batches_of(data.test, torch.randperm(len(data.test))[: BATCHES * BATCH_SIZE])
    header(
        f"all-MiniLM-L6-v2 on batches of {BATCH_SIZE} requests, {torch.get_num_threads()} threads",
        ["detector", "forward pass, ms", "ScoredModel adds"],
    )
    for name, detector in detectors.items():
        plain, share = compare(ts.ScoredModel(model, "", detector), requests)
        row(name, 1000 * plain, f"{share:.1%}")


if __name__ == "__main__":
    main()
