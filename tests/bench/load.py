"""Runs wrk against rivals in alternating rounds. Servers get one core, and the load the other."""

import itertools
import os
import re
import statistics
import subprocess
from dataclasses import dataclass, field

from support import tool

SERVER_CORE, LOAD_CORE = (str(core) for core in sorted(os.sched_getaffinity(0))[:2])
# A shared machine changes speed within seconds, so many short rounds give steadier ratios than a few long ones.
ROUNDS = int(os.environ.get("BENCH_ROUNDS", 15))
SECONDS = int(os.environ.get("BENCH_SECONDS", 1))
MILLISECONDS = {"us": 0.001, "ms": 1, "s": 1000}


def pinned(cores):
    return [tool("taskset"), "-c", cores]


@dataclass
class Rival:
    name: str
    url: str
    options: list = field(default_factory=list)
    connections: int = 32

    def command(self, seconds):
        load = ["-t1", f"-c{self.connections}", f"-d{seconds}s", "--latency", "--timeout", "10s"]
        return [*pinned(LOAD_CORE), tool("wrk"), *load, *map(str, self.options), self.url]

    def run(self, seconds):
        """Requests a second, and the 99th percentile in milliseconds."""
        report = subprocess.run(self.command(seconds), capture_output=True, text=True, check=True).stdout
        assert "Non-2xx" not in report and "Socket errors" not in report, f"{self.name}:\n{report}"
        p99, unit = re.search(r"99%\s+([\d.]+)(us|ms|s)", report).groups()
        return float(re.search(r"Requests/sec:\s+([\d.]+)", report)[1]), float(p99) * MILLISECONDS[unit]


def compare(title, *rivals):
    """Prints each rival's figures, and the first one's rate over each other's."""
    _report(title, rivals, [(0, other) for other in range(1, len(rivals))])


def compare_with_last(title, *rivals):
    _report(title, rivals, [(other, -1) for other in range(len(rivals) - 1)])


def compare_all(title, *rivals):
    _report(title, rivals, list(itertools.combinations(range(len(rivals)), 2)))


def _report(title, rivals, pairs):
    """The ratio of each pair is taken round by round."""
    for rival in rivals:
        rival.run(1)
    rounds = [[rival.run(SECONDS) for rival in rivals] for _ in range(ROUNDS)]
    print(f"\n{title}: median of {ROUNDS} rounds of {SECONDS} s (lowest to highest)")
    for index, rival in enumerate(rivals):
        rates, p99s = zip(*(results[index] for results in rounds), strict=True)
        print(f"  {rival.name:<44}{spread(rates, ',.0f')} requests/s, p99 {spread(p99s, '.2f')} ms")
    for one, other in pairs:
        ratios = [results[one][0] / results[other][0] for results in rounds]
        print(f"  => {rivals[one].name} / {rivals[other].name}: {spread(ratios, '.2f')}")


def spread(values, style):
    return f"{statistics.median(values):{style}} ({min(values):{style}} to {max(values):{style}})"
