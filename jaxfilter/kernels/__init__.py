"""The six-part kernel N(x; A x' + b, Q) · exp(−½ x'ᵀJ x' + ηᵀx' + c). Arrays in, arrays out."""

from jaxfilter.kernels.constant import solve
from jaxfilter.kernels.kernel import Coefficients, Kernel, compose, identity, log_prob
from jaxfilter.kernels.varying import solve_varying

__all__ = ["Coefficients", "Kernel", "compose", "identity", "log_prob", "solve", "solve_varying"]
