"""`EKF` and `UKF`, as the user states them."""

from jaxfilter.engine.contract import Engine, Method
from jaxfilter.gaussian.linearisation import taylor, unscented
from jaxfilter.methods.kalman.engine import KalmanEngine, check_linearisable
from jaxfilter.model.switching import AnyModel
from jaxfilter.records.schedule import Schedule


class EKF(Method):
    """The extended Kalman filter, and its Rauch–Tung–Striebel smoother.

    It keeps only a mean and a covariance, and linearises the model at that mean. It is a baseline:
    `ok` says that its innovations fit their own variance, not that the linearisation was good.
    `Affine` dynamics use their exact kernel. Other diffusions, and `Increments` whose h is a
    function, are integrated by Runge–Kutta with error control, or in the given `substeps`.
    With a `Switching` it is the interacting multiple model filter.
    With `Clutter` it is the probabilistic data association filter, with no gate.
    It takes a `Likelihood` by a damped Laplace step at the posterior's mode.
    """

    takes_exact_sensors = True
    takes_angles = True
    takes_manifolds = True
    takes_switching = True

    def bind(self, model: AnyModel, schedule: Schedule | None) -> Engine:
        check_linearisable(model, "EKF")
        return KalmanEngine(model, taylor)


class UKF(Method):
    """The unscented Kalman filter, and its Rauch–Tung–Striebel smoother.

    It keeps only a mean and a covariance, and linearises the model by 2n + 1 sigma points at √3
    deviations, drawn anew for each update. It is a baseline: `ok` says that its
    innovations fit their own variance, not that one Gaussian was enough. `Affine` dynamics use
    their exact kernel. Other diffusions, and `Increments` whose h is a function, have their moments
    integrated by Runge–Kutta with error control, or in the given `substeps`. With a `Switching`
    it is the interacting multiple model filter.
    With `Clutter` it is the probabilistic data association filter, with no gate.
    It takes a `Likelihood` as `EKF` does, and then fits its gradient again at the sigma points.
    """

    takes_exact_sensors = True
    takes_angles = True
    takes_manifolds = True
    takes_switching = True

    def bind(self, model: AnyModel, schedule: Schedule | None) -> Engine:
        check_linearisable(model, "UKF")
        return KalmanEngine(model, unscented)
