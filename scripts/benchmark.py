"""Measure jaxfilter against plain JAX and against its peers, in float32, with diagnostics on.

Contenders take turns within one run, and each keeps its best time. The output is Markdown.
"""

import argparse
import os
import platform
import warnings

import jax
from benchmarks import batches, particles, peers, problems, scaling

import jaxfilter as jf

WORKLOADS = {
    "time-varying": batches.time_varying,
    "bearings": batches.bearings,
    "flop-rate": batches.flop_rate,
    "volatility": peers.gradient,
    "point-mass": peers.point_mass,
    "kalman": peers.kalman,
    "particles": particles.time_to_accuracy,
    "compile": scaling.first_example,
    "growth": scaling.growth,
    "gradients": scaling.gradients,
}


def main() -> None:
    """Run the workloads named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of: {', '.join(WORKLOADS)}")
    parser.add_argument("--sdv", help="ADMB's sdv.dat; without it the returns are simulated")
    parser.add_argument(
        "--picture", default="benchmark.png", help="where to draw error against time"
    )
    options = parser.parse_args(namespace=problems.OPTIONS)
    for name in set(options.workloads) - set(WORKLOADS):
        parser.error(f"no workload {name!r}: choose from {', '.join(WORKLOADS)}")
    warnings.simplefilter("ignore", jf.AccuracyWarning)
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {os.cpu_count()} {platform.machine()} cores")
    for name in options.workloads or WORKLOADS:
        figure = WORKLOADS[name]()
        if figure is not None:
            figure.savefig(options.picture, dpi=90)


if __name__ == "__main__":
    main()
