"""`GaussianSum` bound to a model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import wrap
from jaxfilter.core.platforms import for_each_platform
from jaxfilter.core.pytree import select, take
from jaxfilter.core.xla import SHORT_SUM, Tuning
from jaxfilter.engine.contract import (
    Estimate,
    ForwardPass,
    Record,
    RecordFiltering,
    Smoothing,
    Tables,
)
from jaxfilter.engine.gaussian.bank import NEVER
from jaxfilter.engine.scan import advance, rematerialised, scan
from jaxfilter.methods.gaussian_sum import backward, forward
from jaxfilter.methods.gaussian_sum.forward import (
    Diagnostics,
    SumBelief,
    flattened,
    flows_of,
    gauged_flow,
)
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.lattice import Budget
from jaxfilter.methods.gaussian_sum.prior import open_prior
from jaxfilter.methods.gaussian_sum.regimes import log_chances
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.posteriors.wrapped import on_circle
from jaxfilter.records.schedule import Interval, Schedule, kernel_table

KEPT_BYTES = 2**28  # of beliefs, past which reverse mode keeps only some and finds the rest again


class SumEngine(RecordFiltering, Smoothing):
    """The belief is a `SumBelief`. All the work is in `update`, where both moves share one cut."""

    _static = ("budget",)

    def __init__(self, model: AnyModel, budget: Budget) -> None:
        self.model = model
        self.budget = budget

    @property
    def estimates_error(self) -> bool:
        return True

    @property
    def running_origin(self) -> bool:
        return True

    @property
    def tuning(self) -> Tuning:
        return Tuning(threads=False, trees=self.budget.size > SHORT_SUM)

    def init(self) -> SumBelief:
        model = self.model
        origin = lax.stop_gradient(jnp.nan_to_num(model.prior_moments()[0]))
        opened = [open_prior(part.prior, origin, self.budget) for part in model.models]
        stack, errors = jax.tree.map(lambda *parts: jnp.stack(parts), *opened)
        if isinstance(model, Switching):
            stack = stack.scaled(log_chances(model.initial_probabilities())[:, None])
        gauged = gauged_flow(model) is not None
        untilted = take(stack, 0).scaled(2 * NEVER) if gauged else None
        settled = jnp.zeros((len(opened), 4 if gauged else 2))
        diagnostics = Diagnostics(errors.max(), jnp.array(False), jnp.zeros(()), origin)
        return SumBelief(stack, origin, settled, diagnostics, untilted)

    def prepare(self, schedule: Schedule) -> Tables:
        found = [flow and kernel_table(flow, schedule) for flow in flows_of(self.model)]
        return Tables([part and part[0] for part in found], [part and part[1:] for part in found])

    def predict(self, shared: Any, row: Any, belief: SumBelief, interval: Interval) -> Any:
        return belief, interval

    def update(
        self, shared: Any, row: Any, prediction: Any, measurement: Any
    ) -> tuple[SumBelief, Estimate]:
        belief, interval = prediction
        belief, estimate = forward.advance(
            self.model, self.budget, _kernels(shared, row), belief, interval, measurement
        )
        for part in filter(None, row):
            estimate = estimate._replace(status=estimate.status | part[1])
        return belief, estimate

    def _posterior(self, gaussians: Gaussians, origin: Array) -> Posterior:
        means = wrap(origin[:, None] + gaussians.means, self.model.angles).T[:, :, None]
        covs = jnp.moveaxis(gaussians.covs, -1, 0)
        return on_circle(
            MixturePosterior(gaussians.log_weights[:, None], means, covs), self.model.angles
        )

    def posterior(self, belief: SumBelief, interval: Interval) -> Posterior:
        return self._posterior(flattened(belief.gaussians), belief.origin)

    def filter_record(self, record: Record, keep: bool) -> ForwardPass:
        if record.steps is not None:  # a call from Python, which runs where it was traced
            return scan(self, record, keep)
        return for_each_platform(partial(SumEngine._filter, keep=keep), self, record)

    def _filter(self, record: Record, keep: bool) -> ForwardPass:
        steps = len(record.intervals.t)
        size = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(record.belief))
        if keep or steps * size <= KEPT_BYTES:
            return scan(self, record, keep)
        # Reverse mode then holds twice the root of the record's length in beliefs.
        length = int(np.ceil(steps**0.5))
        rows = np.minimum(np.arange(-(-steps // length) * length), steps - 1).reshape(-1, length)
        real = np.arange(rows.size).reshape(rows.shape) < steps

        def one(belief: SumBelief, row: Any) -> tuple[SumBelief, Estimate]:
            inputs, is_real = take(record.rows, row[0]), row[1]
            after, estimate = advance(self, record.tables.shared, belief, *inputs)
            return select(is_real, after, belief), estimate

        def stretch(belief: SumBelief, part: Any) -> tuple[SumBelief, Estimate]:
            return lax.scan(rematerialised(one), belief, part)

        last, estimates = lax.scan(rematerialised(stretch), record.belief, (rows, real))
        return ForwardPass(
            last, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:steps], estimates), None
        )

    def _forward(self, record: Record) -> tuple[Estimate, backward.Filtered]:
        passed, tables = self.filter_record(record, keep=True), record.tables
        assert passed.beliefs is not None
        kernels = (
            jax.vmap(_kernels, (None, 0))(tables.shared, tables.rows)
            if any(tables.rows)
            else tables.rows
        )
        return passed.estimates, backward.Filtered(
            self.model,
            self.budget,
            passed.beliefs,
            passed.belief,
            kernels,
            record.intervals,
            record.steps,
        )

    def smooth(self, record: Record, keep: bool) -> tuple[SumBelief, Estimate, Posterior | None]:
        estimates, filtered = self._forward(record)
        estimates, kept = backward.smooth(filtered, estimates, keep)
        posteriors = jax.vmap(self._posterior)(*kept) if keep else None
        return filtered.last, estimates, posteriors

    def sample_paths(self, key: Array, count: int, record: Record) -> tuple[Array, Estimate]:
        estimates, filtered = self._forward(record)
        return backward.sample_paths(key, count, filtered), estimates


def _kernels(shared: Any, row: Any) -> list[Any]:
    """Each regime's kernel for one step, or None."""
    return [part and take(table, part[0]) for table, part in zip(shared, row, strict=True)]
