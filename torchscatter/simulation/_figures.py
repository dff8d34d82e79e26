"""The paper's figures, as panels of settings."""

from dataclasses import dataclass
from typing import Any

from ._data import Setting

SPECTRA = {
    "c = (0.6, 1000)": {"c1": 0.6, "c2": 1000},
    "c = (0.3, 50)": {"c1": 0.3, "c2": 50},
    "identity": {"c2": 1},
}


@dataclass(frozen=True)
class Figure:
    """``kind`` is ``"points"``, ``"dimension"``, ``"alpha"`` or ``"ranking"``."""

    kind: str
    panels: dict[str, dict[str, Any]]

    def settings(self, panel: str, quick: bool) -> list[Setting]:
        """The settings along a panel's horizontal axis."""
        options = self.panels[panel]
        if "p" in options:
            return [Setting(**options)]
        return [Setting(p, **options) for p in ((2, 10, 25, 40, 55) if quick else range(2, 56))]


def _both(rows: dict[str, Any], **shared: Any) -> dict[str, dict[str, Any]]:
    """Each row twice: with unclustered outliers, and with clustered ones."""
    return {
        f"{title}, {kind}": {**options, **shared, "clustered": kind == "clustered"}
        for title, options in rows.items()
        for kind in ("unclustered", "clustered")
    }


_PLANE = {"p": 2, "c1": 0.6, "c2": 1000}
FIGURES = {
    "outlier-distance": Figure(
        "points", {"N = 10000, xi = 0.1": {**_PLANE, "n": 10_000, "xi": 0.1}}
    ),
    "outlier-types": Figure("points", _both({"N = 100, xi = 0.03": _PLANE})),
    "dimension": Figure("dimension", _both(SPECTRA)),
    "alpha-25": Figure("alpha", _both(SPECTRA, p=25)),
    "alpha-50": Figure("alpha", _both(SPECTRA, p=50)),
    "xi": Figure(
        "dimension", _both({f"xi = {xi}": {"xi": xi} for xi in (0.1, 0.03)}) | {"xi = 0": {"xi": 0}}
    ),
    "k": Figure("dimension", _both({f"k = {k}": {"k": k} for k in (1, 10, 100)})),
    "t": Figure("dimension", {f"t({nu})": {"nu": nu, "xi": 0} for nu in (1, 3, 5, 10)}),
    "ranking": Figure("ranking", _both({"c = (0.3, 50)": {}})),
}
