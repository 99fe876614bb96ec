"""`GaussianSum` bound to a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.pytree import select, stack, take
from jaxfilter.engine.contract import (
    Estimate,
    ForwardPass,
    Keep,
    Predictive,
    Record,
    Smoothing,
    Step,
    Tables,
    belief_after,
)
from jaxfilter.engine.scan import nested_loop
from jaxfilter.gaussian.mixtures import NEVER, log_probabilities
from jaxfilter.methods.gaussian_sum import backward, charts, forward
from jaxfilter.methods.gaussian_sum.belief import SumBelief, flattened, initial_diagnostics
from jaxfilter.methods.gaussian_sum.forward import SumPrediction, exact_flows, potential_flow
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.prior import prior_mixture
from jaxfilter.methods.gaussian_sum.refine import Budget
from jaxfilter.methods.gaussian_sum.rounds import ROUNDS
from jaxfilter.model.switching import AnyModel
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.curved import on_space
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.records.schedule import Interval, Schedule, kernel_table

KEPT_BYTES = 2**28  # of beliefs, past which reverse mode stores some and recomputes the rest


class SumEngine(Smoothing):
    """The belief is a `SumBelief`."""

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

    def init(self) -> SumBelief:
        model = self.model
        origin = lax.stop_gradient(jnp.nan_to_num(model.prior_moments()[0]))
        regimes, errors = stack(prior_mixture(m.prior, origin, self.budget) for m in model.models)
        if model.switches:
            regimes = regimes.scaled(log_probabilities(model.initial_probabilities())[:, None])
        untilted = None if potential_flow(model) is None else take(regimes, 0).scaled(2 * NEVER)
        return SumBelief(regimes, origin, initial_diagnostics(errors.max(), origin), untilted)

    def prepare(self, schedule: Schedule) -> Tables:
        """Each regime's table of exact kernels, or None, and for each step `(rows, applied)`.

        A regime's row is its index in the table and a status. `applied` is None unless
        `filter_record` adds a step that only splits.
        """
        found = [flow and kernel_table(flow, schedule) for flow in exact_flows(self.model)]
        rows = [part and part[1:] for part in found]
        return Tables([part and part[0] for part in found], (rows, None))

    def predict(
        self, shared: Any, row: Any, belief: SumBelief, interval: Interval
    ) -> SumPrediction:
        rows, applied = row
        applied = jnp.array(True) if applied is None else applied
        centre = charts.chart_after(self.model, belief.origin, interval, applied)
        model, flat = charts.for_step(self.model, belief, centre)
        kernels = _kernels(shared, rows)
        prediction = forward.predict(model, self.budget, kernels, flat, interval, applied)
        for _, status in filter(None, rows):
            prediction = prediction._replace(status=prediction.status | status)
        return prediction._replace(centre=centre)

    def update(
        self, shared: Any, row: Any, prediction: SumPrediction, measurement: Any
    ) -> tuple[SumBelief, Estimate]:
        space, centre = self.model.space, prediction.centre
        model, measurement = charts.for_update(self.model, centre, measurement)
        updated = forward.update(model, self.budget, prediction, measurement)
        after, estimate = charts.after_update(space, *updated, centre)
        if row[1] is None:
            return after, estimate
        # The iteration that only splits is discarded, unless the belief is still the prior and a
        # transition follows.
        is_prior = prediction.before.diagnostics.fresh & (prediction.interval.gap > 0)
        before = prediction.before._replace(origin=centre)
        return select(prediction.applied | is_prior, after, before), estimate

    def _posterior(self, gaussians: Gaussians, origin: Array) -> Posterior:
        means, covs = charts.in_own_tangents(self.model.space, gaussians, origin)
        mixture = MixturePosterior(gaussians.log_weights[:, None], means[:, :, None], covs)
        return on_space(mixture, self.model.space)

    def posterior(self, belief: SumBelief, interval: Interval) -> Posterior:
        return self._posterior(flattened(belief.gaussians), belief.origin)

    def predictive(self, shared: Any, step: Step) -> Predictive:
        if step.before.untilted is not None:  # only an update multiplies by exp ψ
            return super().predictive(shared, step)
        regimes = step.prediction.regimes
        posteriors = stack(
            self._posterior(part.gaussians, step.prediction.centre) for part in regimes
        )
        return Predictive(jax.nn.log_softmax(stack(part.log_mass for part in regimes)), posteriors)

    def filter_record(self, record: Record, keep: Keep | None = None) -> ForwardPass:
        count, extra = len(record.intervals.t), int(self._splits_prior)
        if extra:
            # Each update splits the mixture for the next transition, but the prior has had no
            # update. So it is split once before the first step, by a copy of that step which is
            # not applied. As one more iteration of the scan, that adds nothing to compile.
            record = record.select(np.r_[0, np.arange(count)])
            rows = record.tables.rows[0], np.arange(count + 1) > 0
            record = record._replace(tables=record.tables._replace(rows=rows))
        # Under `vmap`, JAX traces a step again for each part of the belief that it finds to
        # differ between runs. This makes all of it depend on the data from the start.
        anything = jax.tree.leaves(record.measurements)[0].ravel()[:1].any()
        start, body = select(anything, record.belief, record.belief), self.scan_body(record, keep)
        if keep or record.padding is not None or count * self._kept_bytes(start) <= KEPT_BYTES:
            last, outputs = record.scan(body, start, record.rows)
        else:
            last, outputs = nested_loop(body, start, record.rows)
        return ForwardPass(last, *take(outputs, slice(extra, None)))

    @property
    def _splits_prior(self) -> bool:
        """Whether a discrete transition needs a split prior. A diffusion makes its own splits."""
        dynamics = [part.dynamics for part in self.model.models]
        discrete = any(not (part.is_continuous or part.has_kernel) for part in dynamics)
        return discrete and self.budget.directions > 0 and self.budget.size > 1

    def _kept_bytes(self, belief: SumBelief) -> int:
        """What reverse mode stores of a step: its belief, and each round's splits and labels."""
        parents, k = len(self.model.models) ** 2 * self.budget.size, self.budget.directions
        own = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(belief))
        return own + 4 * ROUNDS * parents * (self.budget.children + k * (self.model.dim + k + 2))

    def _forward(self, record: Record) -> tuple[Estimate, backward.Filtered]:
        last, estimates, beliefs = self.filter_record(record, belief_after)
        shared, (rows, _) = record.tables
        kernels = jax.vmap(_kernels, (None, 0))(shared, rows) if any(rows) else rows
        return estimates, backward.Filtered(self.model, self.budget, beliefs, last, kernels, record)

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
