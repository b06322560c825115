import re
import statistics
import sys
import time
from pathlib import Path


def resident_bytes(field):
    """This process's present memory, "VmRSS", or its peak, "VmHWM". It needs Linux."""
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def timed(function):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def median_seconds(function, rounds=7, budget=10.0):
    """The median over `rounds` calls after a warm-up, or over fewer if they take more than `budget` seconds."""
    _, first = timed(function)
    return statistics.median(timed(function)[1] for _ in range(max(1, min(rounds, int(budget / first)))))


def in_turns(calls, turns=5, budget=8.0):
    """The median seconds of each call, and its last result. They take turns, as the machine's speed drifts."""
    seconds, results = {name: [] for name in calls}, {}
    for turn in range(turns + 1):
        for name, call in calls.items():
            if sum(seconds[name]) < budget:
                time.sleep(0.2)  # lets the last one's threads stop spinning
                results[name], spent = timed(call)
                if turn or spent > budget:  # the first is a warm-up
                    seconds[name].append(spent)
    return {name: statistics.median(each) for name, each in seconds.items()}, results


def compare(title, calls, error, turns=5):
    """Prints each call's time, that time over the first one's, and the error of its result."""
    seconds, results = in_turns(calls, turns)
    ours = next(iter(seconds.values()))
    cells = (f"{name} {each:.3g} s ({each / ours:.2f}x), {error(results[name]):.5g}" for name, each in seconds.items())
    print(f"{title}:", "; ".join(cells), flush=True)


def run_chosen(figures):
    """Those that the command line names, or all."""
    for figure in figures:
        if figure.__name__ in sys.argv or len(sys.argv) == 1:
            figure()
