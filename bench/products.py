"""Prints the benchmark table, as medians of --runs runs. Other arguments go to pytest: --quick, or -k for rows."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

from bench.steal import MOST_STOLEN, TRIES, calmest


def measure(arguments):
    """By row: the greatest share of time stolen from a contender, and each contender's median seconds."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            str(Path(__file__).parent),
            f"--benchmark-json={report}",
        ]
        done = subprocess.run([*command, *arguments], capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
        rows, stolen = defaultdict(dict), defaultdict(float)
        for entry in json.loads(report.read_text())["benchmarks"]:
            name, notes = entry["group"], entry["extra_info"]
            rows[name][notes["contender"]] = entry["stats"]["median"]
            stolen[name] = max(stolen[name], notes.get("stolen", 0))
    return {name: (stolen[name], row) for name, row in rows.items() if "cgpu" in row}


def measure_runs(count, arguments):
    """`count` runs of each row. Rows that the host disturbed are run again."""
    attempts, finished = defaultdict(list), []
    for _ in range(count * TRIES):
        for name, attempt in measure([*arguments, *(f"--skip-row={name}" for name in finished)]).items():
            attempts[name].append(attempt)
        finished = [name for name, row in attempts.items() if sum(share <= MOST_STOLEN for share, _ in row) >= count]
        if len(finished) == len(attempts):
            break
    return {name: calmest(row, count, name) for name, row in attempts.items()}


def milliseconds(seconds):
    return f"{1e3 * seconds:.{0 if seconds > 0.1 else 1 if seconds > 1e-3 else 3}f} ms"


def cell(peer, runs):
    """The peer's time, and how cgpu compares with it in the same run."""
    if peer not in runs[0]:
        return ""
    is_floor = "floor" in peer
    ratios = [(run[peer] / run["cgpu"]) ** (-1 if is_floor else 1) for run in runs]
    digits = 2 if is_floor or median(ratios) < 2 else 1 if median(ratios) < 100 else 0
    spread = f" ({min(ratios):.{digits}f} to {max(ratios):.{digits}f})" if len(runs) > 1 else ""
    return (
        f"{milliseconds(median(run[peer] for run in runs))}, {'within ' * is_floor}{median(ratios):.{digits}f}x{spread}"
    )


def print_table(rows):
    peers = list(dict.fromkeys(name for runs in rows.values() for name in runs[0] if name != "cgpu"))
    print("| | cgpu |", " | ".join(peers), "|")
    print("|---" * (len(peers) + 2) + "|")
    for name, runs in rows.items():
        ours = median(run["cgpu"] for run in runs)
        print(f"| {name} | {milliseconds(ours)} |", " | ".join(cell(peer, runs) for peer in peers), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--runs", type=int, default=1)
    own, for_pytest = parser.parse_known_args()
    print_table(measure_runs(own.runs, for_pytest))
