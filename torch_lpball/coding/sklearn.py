"""A scikit-learn transformer. It needs the `sklearn` extra."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..core.checks import as_number, check_count
from ..core.extras import missing_extra
from . import learn_dictionary, sparse_code
from ._signals import Signals, split_masked

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import Tags, check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise missing_extra("scikit-learn", "sklearn") from error

__all__ = ["LpDictionaryLearning"]

_FLOATS = [np.float64, np.float32]
_DEFAULT_NOISE = 0.1


class LpDictionaryLearning(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Learn atoms with `learn_dictionary`, and turn samples into codes with `sparse_code`.

    `fit`, `transform` and `fit_transform` take a `mask` that is true where a feature was observed,
    or a NumPy masked array as `X`.

    Args:
        n_components: The number of atoms; by default, the number of features.
        p: The ball's exponent.
        gamma: The size of the ball.
        noise: In place of `gamma`, the 2-norm to allow each residual. With neither, it is a tenth
            of the root mean square 2-norm of the training samples.
        positive: Allow no negative entry in the codes.
        steps: The number of mini-batches to learn from.
        batch_size: The number of samples in each.
        search_steps: The length of the search in `transform`, for the codes that need it.
        refit: Whether `transform` finishes with least squares on each code's nonzero entries.
        random_state: A seed or a `numpy.random.RandomState`.
        progress: Show a progress bar in `fit`.

    Attributes:
        components_ (numpy.ndarray): The unit atoms, of shape `(n_components, n_features)`.
        noise_ (float | None): The residual allowed, or `None` if `gamma` is given.

    Examples:
        >>> samples = np.random.default_rng(0).standard_normal((50, 4))
        >>> LpDictionaryLearning(6, steps=10, random_state=0).fit_transform(samples).shape
        (50, 6)
    """

    positive = False  # For pickles that were made without it.

    def __init__(
        self,
        n_components: int | None = None,
        *,
        p: float = 0.5,
        gamma: float | None = None,
        noise: float | None = None,
        positive: bool = False,
        steps: int = 200,
        batch_size: int = 256,
        search_steps: int = 50,
        refit: bool = False,
        random_state: int | np.random.RandomState | None = None,
        progress: bool = False,
    ) -> None:
        self.n_components = n_components
        self.p = p
        self.gamma = gamma
        self.noise = noise
        self.positive = positive
        self.steps = steps
        self.batch_size = batch_size
        self.search_steps = search_steps
        self.refit = refit
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: ArrayLike, y: Any = None, mask: Any = None) -> "LpDictionaryLearning":
        """Learn the atoms from the rows of `X`; `y` is ignored."""
        samples = self._validated(X, mask, reset=True)
        n_atoms = samples.shape[1] if self.n_components is None else self.n_components
        check_count("n_components", n_atoms, least=1)
        gamma, noise = _one_number("gamma", self.gamma), _one_number("noise", self.noise)
        if gamma is None and noise is None:
            noise = _DEFAULT_NOISE * Signals(samples, mask).typical_length()
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        self.components_ = learn_dictionary(
            samples,
            n_atoms,
            self.p,
            gamma,
            noise=noise,
            mask=mask,
            positive=self.positive,
            steps=self.steps,
            batch_size=self.batch_size,
            generator=torch.Generator().manual_seed(seed),
            progress=self.progress,
        )
        self.noise_ = noise
        return self

    def transform(self, X: ArrayLike, mask: Any = None) -> np.ndarray:
        """The codes of the rows of `X`, of shape `(n_samples, n_components)`."""
        check_is_fitted(self)
        return sparse_code(
            self._validated(X, mask, reset=False),
            self.components_,
            self.p,
            self.gamma,
            noise=self.noise_,
            mask=mask,
            positive=self.positive,
            refit=self.refit,
            search_steps=self.search_steps,
        )

    def fit_transform(self, X: ArrayLike, y: Any = None, mask: Any = None) -> np.ndarray:
        """`fit` and then `transform`, both with the mask."""
        return self.fit(X, y, mask).transform(X, mask)

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """The samples that the codes `X` stand for."""
        check_is_fitted(self)
        codes = check_array(X, dtype=_FLOATS)
        if codes.shape[1] != len(self.components_):
            raise ValueError(
                f"X must have one column for each of the {len(self.components_)} atoms, "
                f"got {codes.shape[1]}: pass the result of transform"
            )
        return codes @ self.components_

    def _validated(self, X: ArrayLike, mask: Any, reset: bool) -> np.ndarray:
        """`X` as an array of floats. scikit-learn's check would drop the mask of a masked one."""
        values, hidden = split_masked(X)
        is_whole = mask is None and hidden is None
        samples = validate_data(
            self, values, dtype=_FLOATS, reset=reset, ensure_all_finite=is_whole
        )
        return samples if hidden is None else np.ma.masked_array(samples, hidden)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _one_number(name: str, value: Any) -> float | None:
    if value is not None and math.prod(np.shape(value)) > 1:
        raise TypeError(
            f"{name} must be one number, got {value!r}: one for each sample would mean nothing "
            "for the samples that transform sees"
        )
    return None if value is None else as_number(value, name)
