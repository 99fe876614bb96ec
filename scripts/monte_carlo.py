"""Grade filters on simulated runs, on one device, on several, or on several hosts.

python scripts/monte_carlo.py --runs 100000
python scripts/monte_carlo.py --cpu-devices 4
python scripts/monte_carlo.py --coordinator HOST:PORT --processes 2 --process-id 0
srun python scripts/monte_carlo.py --cluster
"""

import argparse
import dataclasses
import json
import resource
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf


def time_varying(steps: int) -> dict[str, Any]:
    """Example (79) of Chen, Luo and Yau (2017), with increments every 0.01."""
    return {
        "model": jf.catalog.chen_luo_yau(),
        "times": 0.01 * np.arange(1, steps + 1),
        "t0": 0.0,
        "methods": {"optimal": jf.Grid(-40.0, 40.0, 640), "EKF": jf.EKF()},
    }


def benes(steps: int) -> dict[str, Any]:
    """A Beneš state seen through a sensor that nearly hides its sign."""
    dynamics = jf.Benes(lambda x: jnp.logaddexp(x[0], -x[0]), 1.0)
    model = jf.Model(jf.Gaussian(0.0, 1.0), dynamics, jf.Sensor(lambda x: jnp.abs(x) + x / 4, 1.0))
    reach = 15 + 0.25 * steps
    return {
        "model": model,
        "times": 0.1 * np.arange(steps),
        "methods": {"optimal": jf.Grid(-reach, reach, int(16 * reach)), "EKF": jf.EKF()},
    }


EXAMPLES = {"time-varying": (time_varying, 1000), "benes": (benes, 50)}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--example", choices=EXAMPLES, default="time-varying")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--steps", type=int, help="measurements in a run")
    parser.add_argument("--chunk", type=int, help="runs in memory at once")
    parser.add_argument("--particles", type=int, help="also grade this many particles")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", type=Path, help="write the scores to this file")
    parser.add_argument("--cpu-devices", type=int, help="split the CPU into this many devices")
    parser.add_argument("--cluster", action="store_true", help="let JAX detect the cluster")
    parser.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--process-id", type=int, default=0)
    return parser.parse_args()


def main() -> None:
    args = parse()
    if args.cpu_devices:
        jax.config.update("jax_num_cpu_devices", args.cpu_devices)
    if args.coordinator:
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=args.coordinator,
        )
    elif args.cluster:
        jax.distributed.initialize()
    make, steps = EXAMPLES[args.example]
    task = make(args.steps or steps)
    truth, particles = jax.random.split(jax.random.key(args.seed))
    if args.particles:
        task["methods"]["particles"] = jf.Particles(args.particles, particles)
    report = jf.evaluate(
        truth, **task, runs=args.runs, reference="optimal", chunk=args.chunk, nis=False
    )
    if jax.process_index() > 0:
        return
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(report)
    print(f"{jax.device_count()} {jax.default_backend()} device(s), {jax.process_count()} host(s)")
    print(f"peak memory {peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):.2f} GB")
    if args.json:
        scores = {name: dataclasses.asdict(score) for name, score in report.items()}
        args.json.write_text(json.dumps(scores, default=np.ndarray.tolist))


if __name__ == "__main__":
    main()
