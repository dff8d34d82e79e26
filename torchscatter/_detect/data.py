"""The rows of a fit, in comparable units, read a chunk at a time."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit import reweight, starts
from .._fit.kept import distinct_count
from .._fit.ties import Ties, find_ties
from .._math import conditional
from .._math.repeats import same
from .._tables.inputs import working_dtype
from .._tables.source import Source, chunk_rows
from .._tables.units import fit_units

_SAMPLE_CELLS = 2**20  # the search holds a dozen copies of them: 100 MB
_MAX_SAMPLE = 16_384  # rows, which place a 99% quantile to within a tenth of its tail
NO_SCATTER = "The rows of each class coincide. Give one two different rows, or use fewer modes."


class DetectorOptions(NamedTuple):
    """The checked options that shape a fit. ``None`` stands for ``"auto"``."""

    standardize: bool | str
    alpha: float
    empirical: bool
    contamination: float | None
    normalize: bool
    modes: int | None
    ignore_missing: bool

    @property
    def core(self) -> float:
        """The share of the rows that is certainly clean, with a margin on what the user says."""
        return min(reweight.CORE, max(0.5, 0.95 - (self.contamination or 0)))


class Imputation(NamedTuple):
    """The Gaussians from which absent cells are filled. The classes share one covariance."""

    means: Tensor  # (k, p)
    whitener: Tensor  # (p, p)
    covariance: Tensor  # (p, p): the mean conditional one, which filled rows lack


class Table(NamedTuple):
    """What to fit."""

    source: Source
    places: Tensor  # (n,): the rows that count, on the device of the fit
    classes: Tensor | None  # (n,): the class of each, numbered from 0
    holes: bool  # whether any has an absent cell


class Data:
    """The rows of a table that count, numbered from 0. ``tick`` is called at each read."""

    def __init__(self, table: Table, options: DetectorOptions, tick: Callable[[], object]) -> None:
        source, places, index, self.holes = self.table = table
        self.options, self.tick, self.labelled = options, tick, index is not None
        self.n, self.p, self.device = len(places), source.shape[-1], places.device
        generator = torch.Generator("cpu").manual_seed(0)  # a fit is a function of its rows
        self.order = torch.randperm(self.n, generator=generator, device="cpu").to(self.device)
        # A covariance needs several rows for each column, however wide they are.
        self.sample_size = max(min(_SAMPLE_CELLS // self.p, _MAX_SAMPLE), 4 * self.p)
        self.copies: Tensor | None = None  # (n,): the same number for copies of a row
        self.imputation: Imputation | None = None

        rows = source.take(places[self.order[: 2 * chunk_rows(self.p)]]).to(self.device)
        self.eps, scaling = torch.finfo(working_dtype(rows.dtype)).eps, options.standardize
        self.units, embedding = fit_units(rows.double(), self.eps, options.normalize, scaling)
        self._embedding = embedding and not options.ignore_missing
        self._present = 1 - rows.isnan().double().mean().item()  # the share of the cells
        self.set_classes(torch.zeros_like(places) if index is None else index)

    def set_classes(self, index: Tensor) -> None:
        """Give each row its class, numbered from 0. ``members`` lists them in random order."""
        self.index, self.classes = index, int(index.max()) + 1
        by_class = self.order[index[self.order].argsort(stable=True)]
        self.members = by_class.split(index.bincount().tolist())
        # Classes of a network's features get a large ridge, for which float32 is precise enough.
        self.features = self._embedding and self.classes > 1
        self.dtype = torch.float32 if self.features else torch.float64
        # The rows for a null, in random order. A class of one repeated row would score zero.
        varied = [self.classes == 1 or self.varies(at) for at in self.members]
        self.testable = self.order[torch.tensor(varied, device=self.device)[index[self.order]]]
        if not len(self.testable):
            raise ValueError(NO_SCATTER)

    @functools.cached_property
    def ties(self) -> Ties:
        """Of the columns that repeat a value."""
        rows = self.read(self.order[: self.sample_size])[0].unsqueeze(0)
        return find_ties(rows, torch.ones_like(rows[..., 0], dtype=torch.bool), None)

    @property
    def trimming(self) -> float:
        """The factor that makes the covariance of the kept rows consistent. Classes keep all."""
        core = starts.is_handful(self.n, self.p) and not self.holes
        share = self.options.core if core else reweight.LEVEL
        return reweight.consistency(self.p, share) if self.classes == 1 else 1.0

    def distinct(self, kept: Tensor) -> Tensor:
        """How many complete, different rows the ``kept`` ones are worth."""
        count = kept.sum().double() if self.copies is None else distinct_count(kept, self.copies)[0]
        return count * self._present**4  # a partial correlation needs several cells at once

    def varies(self, at: Tensor) -> bool:
        """Whether these are more than one row and its repeats."""
        parts = (self.read(torch.cat([at[:1], some]))[0].nan_to_num(0) for some in at.split(256))
        return not all(same(rows, rows[:1], self.eps).all() for rows in parts)

    def fair_sample(self, kept: Tensor, size: int) -> Tensor:
        """Random kept rows: an equal share of ``size`` from each class, and enough for its mean."""
        return torch.cat([at[kept[at]][: max(16, size // self.classes)] for at in self.members])

    def read(self, at: Tensor) -> tuple[Tensor, Tensor | None]:
        """``Units.apply`` for these rows. NaN marks an absent cell."""
        self.tick()
        rows = self.table.source.take(self.table.places[at]).to(self.device)
        rows, lengths = self.units.apply(rows.to(torch.promote_types(rows.dtype, self.dtype)))
        return self.in_float32(rows) if self.features else rows, lengths

    def take(self, at: Tensor) -> Tensor:
        """These rows, with any absent cells filled in."""
        rows = self.read(at)[0]
        if self.imputation is None:
            return rows
        means, whitener = self.imputation.means[self.index[at]], self.imputation.whitener
        filled = conditional.fill(rows - means, rows.isnan(), whitener @ whitener.T) + means
        return rows.where(~rows.isnan(), filled)

    @staticmethod
    def in_float32(rows: Tensor) -> Tensor:
        """For work that needs no more, bounded so that no square overflows."""
        return rows if rows.dtype == torch.float32 else rows.clamp(-1e12, 1e12).float()

    def chunks(self, at: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Parts of ``at``, with their rows."""
        return ((part, self.take(part)) for part in at.split(chunk_rows(self.p + self.classes)))

    def map(self, function: Callable[[Tensor, Tensor], Tensor], at: Tensor | None = None) -> Tensor:
        """One float64 number a row, from each of the ``chunks`` of ``at`` or of all rows."""
        at = torch.arange(self.n, device=self.device) if at is None else at
        # Pieces kept for joining would split up the freed chunks, so that none is reused.
        result, done = torch.empty_like(at, dtype=torch.float64), 0
        for part, rows in self.chunks(at):
            result[done : (done := done + len(part))] = function(part, rows)
        return result
