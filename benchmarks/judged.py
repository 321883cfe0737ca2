"""The outside judge's gain on each of its cases, against that of the last release. The judge lies beside the data."""

import json
import subprocess
import sys

from benchmarks.cities import DATA
from tests.support.release import COMMITS, released_program

JUDGE = DATA.parent / "judge" / "judge.py"
CASES = ("chicago", "chicago-long", "stlouis", "castellon", "dc", "dc-ward8", "montco", "barcelona")


def judged(case: str, environment: list[str]) -> dict:
    done = subprocess.run([*environment, sys.executable, "-P", JUDGE, case], capture_output=True, check=True, text=True)
    return json.loads(done.stdout)


if __name__ == "__main__":
    if not JUDGE.exists():
        raise SystemExit(f"There is no judge at {JUDGE}.")
    release = max(COMMITS)
    as_released = released_program(release)[:2]
    for case in CASES:
        now, then = judged(case, []), judged(case, as_released)
        gains = [scores["gain_nats_per_incident"] for scores in (now, then)]
        print(
            f"{case}: {gains[0]:.3f} nats, {gains[0] - gains[1]:+.3f} on release {release}. Observed over expected is "
            f"{now['observed_over_expected']:.3f}, and was {then['observed_over_expected']:.3f}.",
            flush=True,
        )
