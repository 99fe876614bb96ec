"""Every step's bank at once, by an associative scan of kernels conditioned on the measurements."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfilter.core.linalg import diagonal, eps, mm, safe_sqrt, solve_lower
from jaxfilter.core.pytree import take
from jaxfilter.core.status import Status, flag
from jaxfilter.engine import transitions
from jaxfilter.engine.contract import Engine, ForwardPass, Keep, Record
from jaxfilter.gaussian import kalman
from jaxfilter.gaussian.factored import condition, factor, joint, triangular
from jaxfilter.kernels import Kernel, compose
from jaxfilter.methods.direct.bank import KalmanBank, moments, normalise, survivors


def _conditioned(model: Any, shared: Any, inputs: Any) -> Kernel:
    """One step's p(x, y | x') as a kernel from x' to x, without its constant."""
    (row, interval, measurement), n = inputs, model.dim
    A, b, noise, survival = transitions.transition_at(model, shared, row, interval)[0]
    channels, y = transitions.affine_channels(model, measurement)
    given = condition(joint(kalman.observed(noise, channels), noise.rows(slice(n))), len(y))
    H, y = jnp.where(channels.seen[:, None], channels.H, 0), jnp.where(channels.seen, y, 0)
    # The innovations are e − C x'.
    C, e = (
        solve_lower(given.innovation_factor, mm(H, A)),
        solve_lower(given.innovation_factor, y - mm(H, b)),
    )
    weighted = C.T * kalman.whitening(given.variances)[0][None] ** 2
    J, eta = (0.0, 0.0) if survival is None else survival[:2]
    return Kernel(
        A=A[:n] - mm(given.gain, C),
        b=b[:n] + mm(given.gain, e),
        Q=given.cov.matrix,
        J=J + mm(weighted, C),
        eta=eta + mm(weighted, e),
        c=jnp.zeros(()),
    )


def _apply(kernel: Kernel, bank: KalmanBank) -> KalmanBank:
    A, b, Q, J, eta, _ = kernel
    # The weights differ by little against the size of η·m, so they are taken about the mean.
    centre = lax.stop_gradient(moments(bank.log_weights, bank.means, bank.cov.W)[0])

    def move(group: KalmanBank) -> KalmanBank:
        centred = group._replace(means=group.means - centre[:, None])
        alive = survivors(centred, (J, eta - mm(J, centre), jnp.zeros(())))
        means = mm(A, alive.means) + (mm(A, centre) + b)[:, None]
        cov = triangular(kalman.predict(alive.cov, A, factor(Q)))
        return KalmanBank(alive.log_weights, means, jnp.zeros_like(means), cov)

    return normalise(jax.vmap(move)(bank))[0]


def _disagree(a: KalmanBank, b: KalmanBank) -> Array:
    """Whether two ways to one bank differ by more than a hundredth of a deviation."""
    (mean, cov), (other_mean, other_cov) = (moments(*x[:2], x.covs) for x in (a, b))
    spread, other_spread = safe_sqrt(diagonal(cov)), safe_sqrt(diagonal(other_cov))
    error = jnp.abs(mean - other_mean) + jnp.abs(spread - other_spread)
    return ~(error <= 0.01 * spread + 16 * eps() * jnp.abs(mean)).all()


def filter_record(engine: Any, record: Record, keep: Keep | None) -> ForwardPass:
    """What `Engine.filter_record` gives, at a depth of log T."""
    shared, head = record.tables.shared, 2 * engine.model.dim
    # A kernel's J cannot hold what little a diffuse prior says, so the first steps go in turn.
    first = Engine.filter_record(engine, record.select(slice(head)), keep)
    if len(record.intervals.t) <= head:
        return first
    rows, start = record.select(slice(head, None)).rows, first.belief
    conditioned = jax.vmap(_conditioned, (None, None, 0))(engine.model, shared, rows)
    prefixes = lax.associative_scan(jax.vmap(compose), conditioned)
    scanned = jax.vmap(_apply, (0, None))(prefixes, start.bank)
    before = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), start.bank, scanned)

    # One more step from each bank gives that step's likelihood, which a record's c would not hold.
    def one(row: tuple[KalmanBank, Any]) -> Any:
        step = engine.step(shared, start._replace(bank=row[0], log_mass=jnp.zeros(())), row[1])
        return step.after, step.estimate, keep and keep(step)

    size = 8 if engine.flow.gauged else len(before.means)
    beliefs, estimates, kept = lax.map(one, (before, rows), batch_size=size)
    masses = jnp.concatenate([start.log_mass[None], beliefs.log_mass[:-1]])
    lost = jax.vmap(_disagree)(*lax.stop_gradient((scanned, beliefs.bank)))
    estimates = estimates._replace(
        log_likelihood=estimates.log_likelihood - masses,
        status=estimates.status | flag(lost, Status.PRECISION),
    )
    joined = jax.tree.map(lambda *a: jnp.concatenate(a), tuple(first[1:]), (estimates, kept))
    return ForwardPass(take(beliefs, -1), *joined)
