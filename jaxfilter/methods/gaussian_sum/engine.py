"""`GaussianSum` bound to a model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.angles import wrap
from jaxfilter.core.pytree import select, take
from jaxfilter.engine.contract import (
    Estimate,
    ForwardPass,
    Record,
    RecordFiltering,
    Smoothing,
    Tables,
)
from jaxfilter.engine.scan import loop, rematerialised
from jaxfilter.gaussian.mixtures import NEVER
from jaxfilter.methods.gaussian_sum import backward, forward
from jaxfilter.methods.gaussian_sum.belief import Diagnostics, SumBelief, flattened, new_watch
from jaxfilter.methods.gaussian_sum.forward import flows_of, gauged_flow, log_chances
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.merge import resized
from jaxfilter.methods.gaussian_sum.prior import open_prior
from jaxfilter.methods.gaussian_sum.refine import Budget
from jaxfilter.model.motion import DiscreteTime
from jaxfilter.model.switching import AnyModel, Switching
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.mixture import MixturePosterior
from jaxfilter.posteriors.wrapped import on_circle
from jaxfilter.records.schedule import Interval, Schedule, kernel_table

KEPT_BYTES = 2**28  # of beliefs, past which reverse mode keeps only some and finds the rest again


class SumEngine(RecordFiltering, Smoothing):
    """The belief is a `SumBelief`. `update` does all the work, as a split looks at f and h."""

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
        opened = [open_prior(part.prior, origin, self.budget) for part in model.models]
        stack, errors = jax.tree.map(lambda *parts: jnp.stack(parts), *opened)
        if isinstance(model, Switching):
            stack = stack.scaled(log_chances(model.initial_probabilities())[:, None])
        gauged = gauged_flow(model) is not None
        untilted = take(stack, 0).scaled(2 * NEVER) if gauged else None
        diagnostics = Diagnostics(errors.max(), jnp.array(False), jnp.zeros(()), origin)
        return SumBelief(stack, origin, diagnostics, untilted, new_watch(model.dim, fresh=True))

    def resume(self, belief: SumBelief) -> SumBelief:
        watch = belief.watch or new_watch(self.model.dim, fresh=False)
        return self._resized(belief._replace(watch=watch), self.budget.size)

    def laid_out_like(self, given: SumBelief, belief: SumBelief) -> SumBelief:
        return self._resized(super().laid_out_like(given, belief), given.gaussians.size)

    def _resized(self, belief: SumBelief, size: int) -> SumBelief:
        if belief.gaussians.size == size:
            return belief
        each = partial(resized, size=size, angles=self.model.angles)
        untilted = None if belief.untilted is None else each(belief.untilted)
        return belief._replace(gaussians=jax.vmap(each)(belief.gaussians), untilted=untilted)

    def prepare(self, schedule: Schedule) -> Tables:
        found = [flow and kernel_table(flow, schedule) for flow in flows_of(self.model)]
        return Tables([part and part[0] for part in found], [part and part[1:] for part in found])

    def predict(self, shared: Any, row: Any, belief: SumBelief, interval: Interval) -> Any:
        return belief, interval

    def update(
        self, shared: Any, row: Any, prediction: Any, measurement: Any
    ) -> tuple[SumBelief, Estimate]:
        return self._step(shared, prediction[0], (row, prediction[1], measurement), jnp.array(True))

    def _step(self, shared: Any, belief: SumBelief, inputs: Any, real: Array) -> Any:
        row, interval, measurement = inputs
        belief, estimate = forward.advance(
            self.model, self.budget, _kernels(shared, row), belief, interval, measurement, real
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
        rows, count = record.rows, len(record.intervals.t)
        # Each step refines the Gaussians for the move after it. The prior has had no such step,
        # so the first row is rehearsed. As a row of the same scan, that adds nothing to compile.
        extra = int(self._rehearses)
        order = np.r_[np.zeros(extra, int), np.arange(count)]
        real = np.arange(len(order)) >= extra

        def step(belief: SumBelief, row: Any) -> tuple[SumBelief, Any]:
            inputs, is_real, is_filler = row
            is_real = is_real if extra else jnp.array(True)
            after, estimate = self._step(record.tables.shared, belief, inputs, is_real)
            assert belief.watch is not None
            wanted = (is_real | (belief.watch.fresh & (inputs[1].gap > 0))) & ~is_filler
            after = select(wanted, after, belief) if extra or length else after
            return after, (estimate, after if keep else None)

        # Under `vmap`, JAX goes over a step again for each part of the belief that it finds to
        # differ between runs. Here all of it seems to from the start.
        anything = jax.tree.leaves(record.measurements)[0].ravel()[:1].any()
        start = select(anything, record.belief, record.belief)
        whole = keep or record.steps is not None or count * self._kept_bytes(start) <= KEPT_BYTES
        length = 0 if whole else int(np.ceil(len(order) ** 0.5))
        inputs: Any
        if whole:
            inputs = take(rows, order) if extra else rows, real, np.zeros_like(real)
            steps = None if record.steps is None else record.steps + extra
            last, outputs = loop(step, start, inputs, steps)
        else:  # reverse mode then holds twice the root of the record's length in steps
            padded = lambda a, **how: np.pad(a, (0, -len(a) % length), **how).reshape(-1, length)  # noqa: E731
            filler = padded(np.zeros_like(real), constant_values=True)
            inputs = take(rows, padded(order, mode="edge")), padded(real, mode="edge"), filler
            stretch = jax.checkpoint(partial(lax.scan, rematerialised(step)), prevent_cse=False)
            last, outputs = lax.scan(stretch, start, inputs)
            outputs = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), outputs)
        return ForwardPass(last, *take(outputs, slice(extra, extra + count)))

    @property
    def _rehearses(self) -> bool:
        """Whether a move may bend in one jump. A diffusion is refined as it starts anyway."""
        dynamics = [part.dynamics for part in self.model.models]
        jumps = any(isinstance(part, DiscreteTime) and not part.has_kernel for part in dynamics)
        return jumps and self.budget.directions > 0 and self.budget.size > 1

    def _kept_bytes(self, belief: SumBelief) -> int:
        """What reverse mode keeps of a step: its belief, and each piece's place and label."""
        pieces = len(self.model.models) ** 2 * self.budget.size * self.budget.pieces
        own = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(belief))
        return own + 4 * pieces * (2 + self.budget.directions)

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
