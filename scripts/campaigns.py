"""Run the statistical campaigns at full size and print the figures. Tests run a share of each.

python scripts/campaigns.py [campaign ...] [-- options for pytest]
"""

import argparse
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1] / "tests"
CAMPAIGNS = {
    "pairings": "methods/test_contract.py",  # every method, dynamics and observation
    "flags": "methods/test_never_silently_wrong.py",  # 1,000 random systems, or --draws
    "drift": "inference/test_long_records.py",  # a million steps in float32
    "pendulum": "test_field.py",  # 100,000 steps of GaussianSum
    "memory": "methods/test_moving_models.py",  # a constant parameter through a long outage
    "creep": "methods/test_moving_narrow_noise.py",  # narrow noise over long records
    "magnitudes": "core/test_magnitudes.py",  # shifts and changes of units, in every verb
    "tracking": "catalog/test_tracking.py",  # the moving grid on terrain, and in 4-D
    "papers": "test_papers.py",  # 1,000 runs of each published experiment
}


def main(words: list[str]) -> int:
    split = words.index("--") if "--" in words else len(words)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaign", nargs="*", help=f"of {', '.join(CAMPAIGNS)}; by default all")
    names = parser.parse_args(words[:split]).campaign or list(CAMPAIGNS)
    if unknown := set(names) - set(CAMPAIGNS):
        parser.error(f"no campaign is called {min(unknown)}. Choose from {', '.join(CAMPAIGNS)}.")
    files = [str(TESTS / CAMPAIGNS[name]) for name in names]
    return pytest.main([*files, "--full-size", "-m", "", "-s", *words[split + 1 :]])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
