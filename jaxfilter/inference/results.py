"""What the verbs return."""

from typing import Any

from jax import Array

from jaxfilter.core.pytree import describe
from jaxfilter.core.status import explain
from jaxfilter.engine.contract import Estimate
from jaxfilter.gaussian.low_rank import LowRank, dense
from jaxfilter.inference.state import Estimates, State, describe_flags
from jaxfilter.model.layout import is_named
from jaxfilter.model.switching import AnyModel
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.named import with_layout
from jaxfilter.stored import aliases


class _FormedWhenRead:
    """The `cov` of a result that holds a root in its place. A result's own attribute hides it."""

    def __get__(self, result: Any, owner: type) -> Any:
        return self if result is None else dense(LowRank(result._root))


class Result(Estimates):
    """The estimates for each of T steps.

    Attributes:
        mean: Posterior means, of shape (T, n), or a named state whose parts each have T rows.
        cov: Posterior covariances, of shape (T, n, n). The parts of a named state lie in the order
            of `layout`, which for a dict is that of its sorted keys.
        log_likelihood: The log-likelihood of this record, a scalar.
        log_likelihoods: Its terms log p(y_k | earlier measurements), of shape (T,).
        status: The bits of `Status` for each step, of shape (T,). `ok` says that none is set.
        error: The method's estimate of its own error at each step, if it makes one.
        state: The filter's `State` after the last step.
        posteriors: A stack of T `Posterior`s if `keep_posteriors` was set, else None.
        angles: The components of the state that wrap, as in the model.
    """

    _static = ("angles",)
    angles: tuple[int, ...] = ()
    cov: Any = _FormedWhenRead()

    def __init__(
        self,
        estimates: Estimate,
        state: State,
        posteriors: Posterior | None,
        model: AnyModel,
    ) -> None:
        self.angles = model.angles
        self.mean = model.layout.unflatten(estimates.mean)
        if isinstance(estimates.cov, LowRank):
            self._root = estimates.cov.root
        else:
            self.cov = estimates.cov
        self.log_likelihood = estimates.log_likelihood.sum()
        self.log_likelihoods = estimates.log_likelihood
        self.status = estimates.status
        self.state = state
        self.posteriors = posteriors and with_layout(posteriors, model.layout)
        self._error = estimates.error
        self._regimes = estimates.regimes

    @property
    def ok(self) -> Array:
        """Whether no bit of `status` is set."""
        return (self.status == 0).all(-1)

    def explain(self) -> str:
        """Each flag that is set, with its first step, cause and remedy. Empty if `ok`."""
        return explain(self.status)

    def __repr__(self) -> str:
        shape = getattr(self.mean, "shape", None)
        if is_named(self.mean) and hasattr(self.status, "shape"):
            shape = f"{self.status.shape} of {self.layout}"
        return (
            f"Result(mean.shape={shape}, log_likelihood={describe(self.log_likelihood)}, "
            f"{describe_flags(self.status)})"
        )


# A pickle names a class by its module, and only the top of the package is sure to stay.
Result.__module__ = "jaxfilter"
aliases.install()
