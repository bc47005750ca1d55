"""The results that every fitted estimator has: its states, its lags, the figures of its fit, and its summary."""

import math
from typing import Any

import numpy as np
from sklearn import exceptions
from sklearn.utils import ClassifierTags, Tags

from lagwise.arrays import FloatArray, offsets_of
from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError
from lagwise.models.base.layers.hooks import Hooks
from lagwise.models.base.overview import with_overview
from lagwise.models.base.records import Fit


class NotFittedError(LagwiseError, exceptions.NotFittedError):
    """A result was asked of an estimator before `fit`."""


def _whole(value: float) -> Any:
    """Return a whole number as an int, and any other as a float."""
    return int(value) if float(value).is_integer() else float(value)


class Reporting(Hooks):
    """Adds the attributes of a fit, and `summary`, to an estimator."""

    def __sklearn_tags__(self) -> Tags:
        """Call it a classifier, as scikit-learn gives probabilities only to the scorers of one."""
        tags = super().__sklearn_tags__()
        if not self._multivariate:
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def _check_fitted(self) -> Fit:
        """Return the figures of the fit, or raise `NotFittedError`."""
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    @property
    def _labels(self) -> tuple[Label, ...]:
        """The states of the first, and usually only, series."""
        return self._schema.series[0].labels

    def _by_series(self, results: list[Any]) -> Any:
        """Return one result per series as a dict by name if the model is multivariate, and else the only one."""
        if not self._multivariate:
            return results[0]
        return {alphabet.name: result for alphabet, result in zip(self._schema.series, results, strict=True)}

    def _split(self, probabilities: FloatArray) -> list[FloatArray]:
        """Split the last axis into the states of each series."""
        return np.split(probabilities, offsets_of(list(self._schema.n_states))[1:-1], axis=-1)

    @property
    def states_(self) -> Any:
        """The labels, sorted unless declared. A multivariate model gives a dict of them by series."""
        self._check_fitted()
        return self._by_series([list(alphabet.labels) for alphabet in self._schema.series])

    @property
    def classes_(self) -> Any:
        """`states_` as an array, under scikit-learn's name."""
        self._check_fitted()
        return self._by_series([label_array(alphabet.labels) for alphabet in self._schema.series])

    @property
    def absorbing_(self) -> Any:
        """The states that are never left, declared or detected."""
        self._check_fitted()
        return self._by_series(
            [
                [alphabet.labels[state] for state in self._rules.of(series, len(alphabet.labels)).absorbing]
                for series, alphabet in enumerate(self._schema.series)
            ]
        )

    @property
    def lags_(self) -> list[int]:
        """The sorted positive lags that matter."""
        return list(self._check_fitted().lags)

    @property
    def loglik_(self) -> float:
        """The natural log-likelihood of the rows fitted."""
        return float(self._check_fitted().loglik)

    @property
    def n_params_(self) -> Any:
        """The number of free parameters."""
        return _whole(self._check_fitted().n_params)

    @property
    def n_obs_(self) -> Any:
        """The number of rows fitted, each counted by its weight."""
        return _whole(self._check_fitted().n_obs)

    @property
    def aic_(self) -> float:
        """Akaike's criterion, -2 loglik_ + 2 n_params_. Lower is better, among fits to the same rows."""
        return -2 * self.loglik_ + 2 * self.n_params_

    @property
    def bic_(self) -> float:
        """Schwarz's criterion, -2 loglik_ + ln(n_obs_) n_params_. Lower is better, among fits to the same rows."""
        return -2 * self.loglik_ + math.log(max(self.n_obs_, 1)) * self.n_params_

    def summary(self) -> Summary:
        """Describe the fitted model: its findings, the figures of the fit, its tables, and what was left out.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in a notebook, and has its main table as `.table`.

        Examples
        --------
        >>> import lagwise as lw
        >>> lw.MarkovChain(1).fit("abaabbab" * 5).summary().facts["States"]
        'a and b'
        """
        self._check_fitted()
        return with_overview(self._describe(), self._schema, self._result, self.aic_, self.bic_)
