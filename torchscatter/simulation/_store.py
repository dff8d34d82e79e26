"""A folder of finished experiments, from which an interrupted run resumes."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ._data import Setting
from ._experiments import Result

FORMAT = 1


class Store:
    """``run.json`` holds the format and the settings, and ``cells/`` one file an experiment."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self._cells, manifest = folder / "cells", folder / "run.json"
        if manifest.exists():
            _check(_read(manifest), settings, folder)
        elif self._cells.exists():
            raise ValueError(
                f"{folder} has results but no run.json to vouch for them. Choose another folder."
            )
        else:
            folder.mkdir(parents=True, exist_ok=True)
            _write(manifest, {"format": FORMAT, **settings})
        self._cells.mkdir(exist_ok=True)

    def results(self, kind: str, setting: Setting, run: Callable[[], list[Result]]) -> list[Result]:
        """The stored results of an experiment, which is run first if there are none."""
        name = "_".join([kind, *(f"{k}={v}" for k, v in dataclasses.asdict(setting).items())])
        path = self._cells / f"{name}.json"
        if not path.exists():
            _write(path, {"results": [dataclasses.asdict(result) for result in run()]})
        return [Result(**fields) for fields in _read(path)["results"]]


def _check(stored: dict[str, Any], settings: dict[str, Any], folder: Path) -> None:
    if stored.get("format") != FORMAT:
        raise ValueError(
            f"{folder} holds results of format {stored.get('format')}, and this release reads "
            f"format {FORMAT}. Upgrade torchscatter, or choose another folder."
        )
    changes = [f"{k} {stored.get(k)}, not {v}" for k, v in settings.items() if stored.get(k) != v]
    if changes:
        raise ValueError(
            f"{folder} holds a run with {'; '.join(changes)}. Repeat its settings to resume it, "
            "or choose another folder."
        )


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text()))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it and run again.") from error


def _write(path: Path, content: dict[str, Any]) -> None:
    """All or nothing, wherever an interruption falls."""
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(content))
    partial.replace(path)
