"""Draw the manual's first picture: the README's example, beside an EKF."""

import re
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import jaxfilter as jf

ROOT = Path(__file__).parents[1]


def main() -> None:
    """Save docs/images/two-modes.png."""
    example: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[0], example)
    model, times, xs, ys = (example[name] for name in ("model", "times", "xs", "ys"))
    figure = Figure(figsize=(8, 2.7), layout="constrained")
    result = jf.filter(model, ys, times, keep_posteriors=True)
    ax = jf.plot.density(result, times, ax=figure.subplots())
    ekf = jf.filter(model, ys, times, method=jf.EKF())
    ax.plot(times, xs, color="black", linewidth=1, label="true state")
    ax.plot(times, ekf.mean, color="tab:orange", linestyle="--", linewidth=1.2, label="EKF")
    ax.set(title="The posterior keeps a mode in each well. The EKF commits to one.")
    ax.set(ylabel="x")
    ax.legend(loc="upper left", ncols=2)
    figure.savefig(ROOT / "docs" / "images" / "two-modes.png", dpi=100)


if __name__ == "__main__":
    main()
