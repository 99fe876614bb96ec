"""The extended and the unscented Kalman filter, which differ only in how they linearise."""

from jaxfilter.methods.kalman.method import EKF, UKF

__all__ = ["EKF", "UKF"]
