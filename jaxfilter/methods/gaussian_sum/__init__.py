"""A Gaussian-sum filter that splits its components where the model is nonlinear.

The posterior is a Gaussian mixture with a fixed number of components (`gaussians.py`, `belief.py`).
One step (`forward.py`) goes as follows.

1. Propagate each component, by an exact kernel or by sigma points (`propagation.py`,
   `discrete.py`, `diffusion.py`).
2. Split each component into narrower children (`split.py`), along the directions in which the
   likelihood and the next transition are most nonlinear (`nonlinearity.py`).
3. Update each child by the likelihood (`factors.py`): by a sigma-point Kalman update
   (`sensors.py`, `conditioning.py`, `state_noise.py`) or by importance quadrature
   (`quadrature.py`).
4. Merge the children into as many components as before, by clustering (`merge.py`).
5. Estimate the error, and set the status flags (`diagnostics.py`).

Steps 2 to 4 are one function, in `refine.py`, which a hard row repeats (`rounds.py`). `backward.py`
smooths and samples paths, with the backward transition of `backward_kernel.py`. `method.py` and
`engine.py` are the interface.

Arrays have the components on their last axis: for n states and N components, means are (n, N) and
roots (n, n, N). A "root" of a covariance P is any L with L Lᵀ = P. Means are relative to an
`origin` that follows the posterior mean.
"""

from jaxfilter.methods.gaussian_sum.method import GaussianSum

__all__ = ["GaussianSum"]
