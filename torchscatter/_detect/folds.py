"""Cross-validation: measure each tested row with a fit that has not seen it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._tables.source import chunk_rows
from .data import Data
from .labelling import Evidence
from .moments import moments_without
from .scorers import Scorer
from .stages import Fit

# It fits a scorer without the rows that are marked.
Refit = Callable[[Tensor], Scorer]
# It gives (n, m) numbers, from a scorer, the rows, their missing cells and their class distances.
Measure = Callable[[Scorer, Tensor, Tensor | None, Tensor], Tensor]


def cross_validate(
    fit: Fit, tested: Tensor, folds: int, refit: Refit, measure: Measure
) -> tuple[Tensor, Evidence | None]:
    """The measures of the ``tested`` rows in float64, and the evidence about their labels."""
    data = fit.data
    fold_of = _deal(data, fit.selection.kept, tested, folds)
    results: list[Tensor] = []
    for fold in fold_of[tested].unique():
        left_out = fold_of == fold
        scorer = refit(left_out)
        linear = _discriminant_without(fit, left_out)
        for positions in left_out[tested].nonzero()[:, 0].split(chunk_rows(scorer.row_width)):
            parts = _measure(data, tested[positions], scorer, linear, measure)
            if not results:
                results = [part.new_empty(len(tested), part.shape[1]) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[positions] = part
    return results[0], Evidence(*results[1:]) if fit.linear is not None else None


def leaves_scatter(data: Data, kept: Tensor, left_out: Tensor) -> bool:
    """Whether a refit is both needed and possible: some class must keep two different rows."""
    if not (kept & left_out).any():
        return False
    staying = kept & ~left_out
    classes = (members[staying[members]] for members in data.members)
    return any(len(members) > 1 and data.varies(members) for members in classes)


def _deal(data: Data, kept: Tensor, tested: Tensor, folds: int) -> Tensor:
    """``(n,)``: the fold of each row, or -1 for a row that is in every fit.

    Each fold takes its share of every class, and near-duplicates stay together. A fold holds
    ``1 / folds`` of the rows, so where few rows are tested there are fewer folds.
    """
    groups = data.order.argsort() if data.copies is None else data.copies
    row_strata = 2 * data.index + kept.long()
    strata = torch.full_like(groups, -1)  # by group; -1 for one without a tested row
    strata.scatter_reduce_(0, groups[tested], row_strata[tested], "amax")
    available = torch.isin(data.index, data.index[tested]).sum()
    count = math.ceil(folds * (strata[groups] >= 0).sum() / available)
    turn = data.order[strata[data.order].argsort(stable=True)].argsort()
    return (turn % count).where(strata >= 0, -1)[groups]


def _discriminant_without(fit: Fit, left_out: Tensor) -> Tensor | None:
    if fit.linear is None:
        return None
    moments = fit.linear.moments
    if leaves_scatter(fit.data, fit.selection.for_labels, left_out):
        moments = moments_without(fit.data, moments, fit.selection.for_labels, left_out)
    return fit.linear._replace(moments=moments).discriminant().to(fit.data.dtype)


def _measure(
    data: Data, indices: Tensor, scorer: Scorer, linear: Tensor | None, measure: Measure
) -> list[Tensor]:
    """The measures of these rows, followed by the fields of their evidence."""
    rows = data.read(indices)[0]
    missing = rows.isnan() if data.has_missing else None
    rows = rows.nan_to_num_(0)
    by_class = scorer.by_class(rows, missing)
    measures = measure(scorer, rows, missing, by_class).double()
    if linear is None:
        return [measures]
    if missing is not None:
        rows = scorer.gaussians.fill(rows, missing, by_class.argmin(1))
    return [measures, *Evidence.of(rows @ linear[:-1] + linear[-1], by_class, data.index[indices])]
