"""Prints the benchmark table, as medians of --runs runs. Other arguments go to pytest: --quick, or -k for rows."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median


def measure(arguments):
    """Median seconds, by row and contender."""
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
        rows = defaultdict(dict)
        for entry in json.loads(report.read_text())["benchmarks"]:
            rows[entry["group"]][entry["extra_info"]["contender"]] = entry["stats"]["median"]
    return {name: row for name, row in rows.items() if "cgpu" in row}


def cell(peer, runs):
    """The peer's time, and how cgpu compares with it in the same run."""
    if peer not in runs[0]:
        return ""
    is_floor = "floor" in peer
    ratios = [(run[peer] / run["cgpu"]) ** (-1 if is_floor else 1) for run in runs]
    digits = 2 if is_floor else 1 if median(ratios) < 100 else 0
    spread = f" ({min(ratios):.{digits}f} to {max(ratios):.{digits}f})" if len(runs) > 1 else ""
    return (
        f"{1e3 * median(run[peer] for run in runs):.1f} ms, "
        f"{'within ' * is_floor}{median(ratios):.{digits}f}x{spread}"
    )


def print_table(tables):
    peers = list(dict.fromkeys(name for row in tables[0].values() for name in row if name != "cgpu"))
    print("| | cgpu |", " | ".join(peers), "|")
    print("|---" * (len(peers) + 2) + "|")
    for name in tables[0]:
        runs = [table[name] for table in tables]
        ours = median(run["cgpu"] for run in runs)
        print(f"| {name} | {1e3 * ours:.1f} ms |", " | ".join(cell(peer, runs) for peer in peers), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--runs", type=int, default=1)
    own, for_pytest = parser.parse_known_args()
    print_table([measure(for_pytest) for _ in range(own.runs)])
