"""`Rotation` against SciPy's, and its derivatives where formulas are apt to divide by zero."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation as SciPy

from jaxfilter import Rotation
from jaxfilter.extend import Manifold

AXIS = np.array([2.0, -1.0, 2.0]) / 3
SPECIAL = np.outer([0, 1e-9, 1e-3, 0.13, 0.15, np.pi - 1e-4], AXIS)
THEIRS = SciPy.concatenate([SciPy.random(40, 0), SciPy.from_rotvec(SPECIAL)])
SEQUENCES = ["".join(s) for s in itertools.product("xyz", repeat=3) if s[0] != s[1] != s[2]]


@pytest.mark.parametrize(("array", "tolerance"), [(np.asarray, 1e-12), (jnp.asarray, 2e-6)])
def test_conversions_and_products_match_scipy(array, tolerance):
    vectors = np.random.default_rng(0).normal(size=(len(THEIRS), 3))
    made = [
        Rotation.from_quat(array(-3 * THEIRS.as_quat())),
        Rotation.from_quat(array(THEIRS.as_quat()[:, [3, 0, 1, 2]]), scalar_first=True),
        Rotation.from_rotvec(array(THEIRS.as_rotvec(degrees=True)), degrees=True),
        Rotation.from_matrix(array(THEIRS.as_matrix())),
        Rotation.from_coordinates(array(Rotation(THEIRS.as_quat()).coordinates())),
    ]
    for ours in made:
        assert_allclose(ours.as_rotvec(), THEIRS.as_rotvec(), atol=tolerance)
    pairs = [
        (ours.as_matrix(), THEIRS.as_matrix()),
        (ours.as_quat(canonical=True), THEIRS.as_quat(canonical=True)),
        (ours.magnitude(), THEIRS.magnitude()),
        (ours.apply(vectors), THEIRS.apply(vectors)),
        (ours[3].apply(vectors, inverse=True), THEIRS[3].apply(vectors, inverse=True)),
        ((ours * ours[1].inv()).as_matrix(), (THEIRS * THEIRS[1].inv()).as_matrix()),
    ]
    for found, wanted in pairs:
        assert_allclose(found, wanted, atol=tolerance)


@pytest.mark.filterwarnings("ignore:Gimbal lock")
@pytest.mark.parametrize("seq", SEQUENCES + [s.upper() for s in SEQUENCES])
def test_euler_angles_match_scipy_in_gimbal_lock_too(seq):
    poles = [0, np.pi] if seq[0] == seq[2] else [-np.pi / 2, np.pi / 2]
    angles = np.r_[THEIRS[:40].as_euler(seq), [[0.3, pole, -0.8] for pole in poles]]
    ours, theirs = Rotation.from_euler(seq, angles), SciPy.from_euler(seq, angles)
    assert_allclose(ours.as_matrix(), theirs.as_matrix(), atol=1e-12)
    assert_allclose(ours.as_euler(seq), theirs.as_euler(seq), atol=1e-9)


def test_derivatives_are_finite_and_right_at_the_identity_and_a_half_turn():
    def round_trips(v):
        rotation = Rotation.from_matrix(Rotation.from_rotvec(v).as_matrix())
        rotation = Rotation.from_coordinates(rotation.coordinates())
        return rotation.as_rotvec(), rotation.as_euler("ZYX"), rotation.magnitude()

    slopes, curvatures = (
        jax.jit(jax.vmap(order(round_trips)))(SPECIAL) for order in (jax.jacrev, jax.hessian)
    )
    assert all(np.isfinite(a).all() for a in (*slopes, *curvatures))
    assert_allclose(slopes[0], np.broadcast_to(np.eye(3), (6, 3, 3)), atol=1e-5)


def test_its_closed_forms_are_the_derivatives_that_any_manifold_gets():
    def both(v):
        point = Rotation.from_rotvec(v)
        p = point.coordinates()
        general = Manifold.transport(point, v), Manifold.coordinate_slopes.__func__(Rotation, p)
        return jnp.stack(general), jnp.stack([point.transport(v), Rotation.coordinate_slopes(p)])

    assert_allclose(*jax.jit(jax.vmap(both))(THEIRS.as_rotvec()), atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Rotation.from_quat([[0, 0, 0, 1], [0, 0, 0, 0]]), "zero quaternion at index 1"),
        (lambda: Rotation.from_quat([0, 0, 1]), r"`quat` has shape \(3,\)"),
        (lambda: Rotation.from_matrix(2 * np.eye(3)), "no rotation: it is not orthogonal"),
        (lambda: Rotation.from_matrix(np.diag([1, 1, -1])), "no rotation: it is a reflection"),
        (lambda: Rotation.from_euler("xYz", [0, 0, 0]), "`seq`"),
        (lambda: Rotation.identity() * np.ones(3), "use `apply`"),
    ],
)
def test_what_is_no_rotation_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
