"""The rows of a fit, in comparable units, read a chunk at a time."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit.kept import distinct_count
from .._fit.ties import Ties, find_ties
from .._math import conditional
from .._math.repeats import same
from .._tables.inputs import working_dtype
from .._tables.source import Source, chunk_rows
from .._tables.units import Units, fit_units
from .options import DetectorOptions

_SAMPLE_CELLS = 2**20  # The search for clean rows holds a dozen copies of a sample: 100 MB.
_MAX_SAMPLE = 16_384  # So many rows place a 99% quantile to within a tenth of its tail.
_ROWS_PER_COLUMN = 4  # A covariance needs these, however wide the rows are.
_ROWS_FOR_A_MEAN = 16
_FLOAT32_BOUND = 1e12  # Sums of squares of such values do not overflow.
NO_SCATTER = "The rows of each class coincide. Give one two different rows, or use fewer modes."


class Table(NamedTuple):
    """What the user asked to fit."""

    source: Source
    indices: Tensor  # (n,): the rows of ``source`` that count, on the device of the fit
    classes: Tensor | None  # (n,): the class of each, numbered from 0
    has_missing: bool


class Imputation(NamedTuple):
    """The Gaussians from which missing values are filled. The classes share one covariance."""

    means: Tensor  # (k, p)
    whitener: Tensor  # (p, p)
    covariance: Tensor  # (p, p): the mean conditional covariance, which filled rows lack


@dataclass(frozen=True, eq=False)
class Data:
    """The rows of a table that count, numbered from 0.

    It never changes. A stage that learns something about the rows returns a new one.
    """

    table: Table
    options: DetectorOptions
    tick: Callable[[], object]  # called at each read, to keep a progress bar alive
    order: Tensor  # (n,): a fixed random permutation
    units: Units
    looks_like_embedding: bool
    eps: float  # the resolution at which the rows came
    observed_share: float  # of the cells
    index: Tensor  # (n,): the class or mode of each row, numbered from 0
    dtype: torch.dtype = torch.float64  # in which rows are read
    copies: Tensor | None = None  # (n,): the same number for near-duplicates
    imputation: Imputation | None = None

    @classmethod
    def of(cls, table: Table, options: DetectorOptions, tick: Callable[[], object]) -> "Data":
        """Shuffle the rows, and measure their units on a sample."""
        indices = table.indices
        generator = torch.Generator("cpu").manual_seed(0)  # A fit is a function of its rows.
        order = torch.randperm(len(indices), generator=generator, device="cpu").to(indices.device)
        sample_indices = indices[order[: 2 * chunk_rows(table.source.shape[-1])]]
        sample = table.source.take(sample_indices).to(indices.device)
        eps = torch.finfo(working_dtype(sample.dtype)).eps
        units, is_embedding = fit_units(
            sample.double(),
            eps=eps,
            normalize=options.normalize,
            standardize=options.standardize,
            embedding=None if options.model == "auto" else options.model == "embedding",
        )
        return cls(
            table=table,
            options=options,
            tick=tick,
            order=order,
            units=units,
            looks_like_embedding=is_embedding,
            eps=eps,
            observed_share=1 - sample.isnan().double().mean().item(),
            index=torch.zeros_like(indices) if table.classes is None else table.classes,
        )

    def with_classes(self, index: Tensor) -> "Data":
        """The same rows in these classes. Any imputation was for the old ones, and is dropped."""
        return replace(self, index=index, imputation=None)

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.order)

    @property
    def p(self) -> int:
        """The number of columns."""
        return self.table.source.shape[-1]

    @property
    def device(self) -> torch.device:
        """Where the fit runs."""
        return self.order.device

    @property
    def labelled(self) -> bool:
        """Whether the classes are the user's labels, as opposed to modes."""
        return self.table.classes is not None

    @property
    def has_missing(self) -> bool:
        """Whether any row has a missing value."""
        return self.table.has_missing

    @property
    def sample_size(self) -> int:
        """How many rows a stage takes if it cannot afford them all."""
        return max(min(_SAMPLE_CELLS // self.p, _MAX_SAMPLE), _ROWS_PER_COLUMN * self.p)

    @functools.cached_property
    def classes(self) -> int:
        """The number of classes."""
        return int(self.index.max()) + 1

    @functools.cached_property
    def members(self) -> tuple[Tensor, ...]:
        """The rows of each class, in random order."""
        by_class = self.order[self.index[self.order].argsort(stable=True)]
        return tuple(by_class.split(self.index.bincount().tolist()))

    @functools.cached_property
    def testable(self) -> Tensor:
        """The rows that may shape the null distribution, in random order.

        A class of one repeated row is left out, since it would score zero.
        """
        varied = [self.classes == 1 or self.varies(members) for members in self.members]
        return self.order[torch.tensor(varied, device=self.device)[self.index[self.order]]]

    def check_scatter(self) -> None:
        """Refuse classes of which none has two different rows."""
        if self.classes > 1 and not any(map(self.varies, self.members)):
            raise ValueError(NO_SCATTER)

    @functools.cached_property
    def ties(self) -> Ties:
        """The measures of the columns that repeat a value."""
        return self.ties_among(self.sample_size)

    def ties_among(self, count: int) -> Ties:
        """``ties``, from so many random rows."""
        rows = self.read(self.order[:count])[0].unsqueeze(0)
        return find_ties(rows, torch.ones_like(rows[..., 0], dtype=torch.bool), None)

    def effective_size(self, kept: Tensor) -> Tensor:
        """How many complete, different rows the ``kept`` ones are worth."""
        count = kept.sum().double() if self.copies is None else distinct_count(kept, self.copies)[0]
        # A partial correlation needs several cells at once. The fourth power is a heuristic.
        return count * self.observed_share**4

    def varies(self, indices: Tensor) -> bool:
        """Whether these are more than one row and its repeats."""
        for some in indices.split(256):
            rows = self.read(torch.cat([indices[:1], some]))[0].nan_to_num(0)
            if not same(rows, rows[:1], self.eps).all():
                return True
        return False

    def fair_sample(self, kept: Tensor, size: int) -> Tensor:
        """Random kept rows: an equal share of ``size`` from each class, and enough for its mean."""
        each = max(_ROWS_FOR_A_MEAN, size // self.classes)
        return torch.cat([members[kept[members]][:each] for members in self.members])

    def read(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        """``Units.apply`` for these rows. NaN marks a missing value."""
        self.tick()
        rows = self.table.source.take(self.table.indices[indices]).to(self.device)
        rows, lengths = self.units.apply(rows.to(torch.promote_types(rows.dtype, self.dtype)))
        return self.in_float32(rows) if self.dtype == torch.float32 else rows, lengths

    def take(self, indices: Tensor) -> Tensor:
        """These rows, with any missing values filled in."""
        rows = self.read(indices)[0]
        if self.imputation is None:
            return rows
        means = self.imputation.means[self.index[indices]]
        precision = self.imputation.whitener @ self.imputation.whitener.T
        filled = conditional.fill(rows - means, rows.isnan(), precision) + means
        return rows.where(~rows.isnan(), filled)

    @staticmethod
    def in_float32(rows: Tensor) -> Tensor:
        """The rows for work that needs no more precision, bounded so that no square overflows."""
        if rows.dtype == torch.float32:
            return rows
        return rows.clamp(-_FLOAT32_BOUND, _FLOAT32_BOUND).float()

    def chunks(self, indices: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Parts of ``indices``, each with its rows."""
        for part in indices.split(chunk_rows(self.p + self.classes)):
            yield part, self.take(part)

    def map(
        self, function: Callable[[Tensor, Tensor], Tensor], indices: Tensor | None = None
    ) -> Tensor:
        """One float64 number a row, from ``function(part, rows)`` of each of the ``chunks``."""
        if indices is None:
            indices = torch.arange(self.n, device=self.device)
        # Pieces kept for joining would fragment the freed chunks, so that none could be reused.
        result = torch.empty_like(indices, dtype=torch.float64)
        done = 0
        for part, rows in self.chunks(indices):
            result[done : done + len(part)] = function(part, rows)
            done += len(part)
        return result
