"""Prints the benchmark table. Arguments go to pytest: --quick, or -k to choose rows."""

import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path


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
    return rows


def print_table(rows):
    peers = list(dict.fromkeys(name for row in rows.values() for name in row if name != "cgpu"))
    print("| | cgpu |", " | ".join(peers), "|")
    print("|---" * (len(peers) + 2) + "|")
    for name, row in rows.items():
        cells = []
        for peer in peers:
            ratio = row.get(peer, 0) / row["cgpu"]
            verdict = ratio and (f"within {1 / ratio:.2f}x" if "floor" in peer else f"{ratio:.1f}x")
            cells.append(f"{1e3 * row[peer]:.1f} ms, {verdict}" if ratio else "")
        print(f"| {name} | {1e3 * row['cgpu']:.1f} ms |", " | ".join(cells), "|")


if __name__ == "__main__":
    print_table(measure(sys.argv[1:]))
