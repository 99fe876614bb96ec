"""The particle filter. Pickles of release 0.1.0 look for `Cloud` here."""

from jaxfilter.methods.particles.cloud import Cloud
from jaxfilter.methods.particles.method import Particles

__all__ = ["Cloud", "Particles"]
