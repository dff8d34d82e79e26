"""A transformer that whitens, or finds principal components, despite outliers."""

from typing import Any

import numpy as np
import torch
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    OneToOneFeatureMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_array, check_is_fitted

from .. import _options
from .._math.roots import symmetric_root
from ._shared import checked_rows, checked_weights, fit_estimate, unchanged_on_failure


class RobustWhitener(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Whiten rows with ``torchscatter.robust_covariance``, so that clean ones are uncorrelated.

    With the covariance ``U L U'``, a row becomes ``U L^-1/2 U' (x - location_)``. This is ZCA
    whitening, in which each column stays as near to its old self as it can. With ``n_components``
    it becomes the first entries of ``L^-1/2 U' (x - location_)``, as in ``PCA(whiten=True)``.

    Args:
        n_components: How many principal components to keep, or ``None`` for all the columns.
            Like any PCA, the components depend on the units of the columns.
        contamination: ``"auto"``, the share of the rows to reject, or 0 to keep them all.
        shrinkage: ``"auto"``, or how far to shrink the correlations toward zero, from 0 to 1.

    Attributes:
        location_: ``(p,)``: the mean.
        covariance_: ``(p, p)``.
        components_: ``(k, p)``: the principal axes, the longest first. Without ``n_components``,
            ``k`` is ``p``.
        explained_variance_: ``(k,)``: the variance along each.
        explained_variance_ratio_: ``(k,)``: its share of the total variance.
        whitening_: ``(p, k)``: ``transform(X)`` is ``(X - location_) @ whitening_``.
        support_: ``(n,)``: True for the fitted rows that were not rejected.

    Example:
        >>> import numpy as np
        >>> from torchscatter.sklearn import RobustWhitener
        >>> x = np.random.default_rng(0).standard_normal((2000, 3)) * [5, 1, 1]
        >>> x[:200, 2] += 50  # Plain PCA would turn toward these rows.
        >>> pca = RobustWhitener(n_components=1).fit(x)
        >>> abs(pca.components_).round(1)
        array([[1., 0., 0.]])
        >>> pca.transform(x).shape
        (2000, 1)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        contamination: float | str = "auto",
        shrinkage: float | str = "auto",
    ) -> None:
        self.n_components = n_components
        self.contamination = contamination
        self.shrinkage = shrinkage

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "RobustWhitener":
        """Fit to the ``(n, p)`` rows of ``X``, and return the transformer. ``y`` is ignored.

        Of the ``(n,)`` values of ``sample_weight``, only the ratios count.
        """
        with unchanged_on_failure(self):
            rows = checked_rows(self, X, fitting=True)
            count = self._component_count(rows.shape[1])
            estimate, self.support_ = fit_estimate(
                rows,
                checked_weights(sample_weight, X, rows),
                contamination=self.contamination,
                shrinkage=self.shrinkage,
            )
            self.location_ = estimate.location.numpy()
            self.covariance_ = estimate.covariance.numpy()
            self._decompose(estimate.covariance, count)
        return self

    def _component_count(self, columns: int) -> int:
        if self.n_components is None:
            return columns
        count = _options.count("n_components", self.n_components)
        if count > columns:
            raise ValueError(
                f"n_components is {count}, but X has n_features={columns}. Pass at most that many."
            )
        return count

    def _decompose(self, covariance: torch.Tensor, count: int) -> None:
        root, inverse_deviations, axes = (t[0].numpy() for t in symmetric_root(covariance[None]))
        longest = np.argsort(inverse_deviations)[:count]
        components = axes.T[longest]
        # As in scikit-learn's PCA, the largest entry of each axis is positive.
        largest = np.take_along_axis(components, abs(components).argmax(1)[:, None], axis=1)
        self.components_ = components * np.sign(largest)
        self.explained_variance_ = inverse_deviations[longest] ** -2
        self.explained_variance_ratio_ = self.explained_variance_ / self.covariance_.trace()
        self._keeps_columns = self.n_components is None
        self._n_features_out = count
        if self._keeps_columns:
            self.whitening_ = root
            self._colouring = np.linalg.inv(root)
        else:
            self.whitening_ = self.components_.T * inverse_deviations[longest]
            self._colouring = self.components_ / inverse_deviations[longest, None]

    def transform(self, X: Any) -> np.ndarray:
        """Whiten ``(n, p)`` rows, to ``(n, k)``."""
        rows = checked_rows(self, X, fitting=False)
        return np.asarray((rows - self.location_) @ self.whitening_)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Map ``(n, k)`` whitened rows back. With fewer components, that is a projection."""
        check_is_fitted(self)
        white = check_array(X, dtype=np.float64)
        if white.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {white.shape[1]} columns, but transform gives {self._n_features_out}. "
                "Pass rows as it gave them."
            )
        return np.asarray(white @ self._colouring + self.location_)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The input's column names, or numbered ones for principal components."""
        check_is_fitted(self)
        if self._keeps_columns:
            return np.asarray(OneToOneFeatureMixin.get_feature_names_out(self, input_features))
        return np.asarray(super().get_feature_names_out(input_features))
