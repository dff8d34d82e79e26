"""Find typing errors in a table with holes: the Wisconsin breast cancer measurements."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer

import torchscatter as ts

SHOWN = 12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    out = parser.parse_args().out

    data, rng = load_breast_cancer(as_frame=True), np.random.default_rng(0)
    table = data.data[data.target == 1].filter(like="mean")  # the benign samples
    table.columns = table.columns.str.removeprefix("mean ")
    table = table.mask(rng.random(table.shape) < 0.05)
    # Each error keeps its cell inside the column's range, so no check of one column finds it.
    errors = ["area", "perimeter", "radius"] * 2
    for row, column in zip(table.dropna().index[10::30], errors, strict=False):
        level = 0.95 if table.loc[row, column] < table[column].median() else 0.05
        table.loc[row, column] = table[column].quantile(level)
        print(f"Changed the {column} of row {row}.")

    detector = ts.OutlierDetector(missing="ignore").fit(table)
    report = detector.report(table).sort_values("p_value")
    print(
        report.head(SHOWN).to_string(),
        f"\n{report['flag'].sum()} of {len(table)} rows are flagged.",
    )

    rows = report.index[report["flag"]][:SHOWN]
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    cells = detector.explain(table.loc[rows]).numpy()
    worst = np.nanargmax(np.abs(cells), 1)
    sizes = cells[range(len(rows)), worst]
    image = axes.imshow(
        cells / np.abs(sizes)[:, None], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto"
    )
    for k, (column, size) in enumerate(zip(worst, sizes, strict=True)):
        axes.text(column, k, f"{size:+.0f}", color="white", ha="center", va="center")
    axes.set_facecolor("0.6")
    axes.set_xticks(range(table.shape[1]), table.columns, rotation=35, ha="right")
    axes.set_yticks(range(len(rows)), [f"row {row}" for row in rows])
    axes.set_title("Standard deviations from the prediction; grey is missing")
    figure.colorbar(image, label="over the row's worst cell")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "tables.png", dpi=100)


if __name__ == "__main__":
    main()
