"""Whole jobs beside what a user would run instead: python -m bench jobs [WORDS ...]. It needs CGPU_DATA.

Only the rows whose title has one of the words are run. It fails if one of our results is worse than the peer's.
"""

import argparse
import pickle
import statistics
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from bench.startup import ROOT, run
from bench.timing import in_turns
from bench.whole_jobs import ROWS, Inputs

HEADER = (
    "job", "data", "peer", "warm", "the peer's time", "peer / warm", "new process", "first call", "peak memory",
    "the peer's", "our result", "the peer's result", "passes the check",
)  # fmt: skip
_LEAST_COSINE, _LEAST_KEPT = 0.99, 0.97
_QUICK_SCALE = 0.02
_LONG = 4.0  # seconds; a call that takes longer is run once
_IN_A_NEW_PROCESS = """
import ctypes, pathlib, pickle, time, warnings
import sklearn.decomposition, sklearn.kernel_approximation, sklearn.random_projection, sklearn.svm
start = time.perf_counter()
import cgpu.estimators
importing = (time.perf_counter() - start) * ({side!r} == "ours")
from bench.timing import resident_bytes, timed
from bench.whole_jobs import ROWS, Inputs
warnings.simplefilter("ignore")
job = ROWS[{row}].make({inputs!r})
ctypes.CDLL(None).malloc_trim(0)
pathlib.Path("/proc/self/clear_refs").write_text("5")  # resets the peak
before = resident_bytes("VmRSS")
result, seconds = timed(job.{side})
with open({path!r}, "wb") as file:
    pickle.dump((seconds + importing, resident_bytes("VmHWM") - before, result), file)
"""


class Call(NamedTuple):
    seconds: float
    memory: int
    """The peak, beyond what the process held with X loaded."""
    result: Any


def in_a_new_process(row, inputs, side, cache):
    """One call of "ours" or "peer". Ours includes importing cgpu and numba. With an empty cache it compiles too."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "call")
        run(_IN_A_NEW_PROCESS.format(row=ROWS.index(row), inputs=inputs, side=side, path=str(path)), ROOT, cache)
        return Call(*pickle.loads(path.read_bytes()))


def typical_call(row, inputs, side, turns, cache):
    calls = [in_a_new_process(row, inputs, side, cache)]
    calls += [in_a_new_process(row, inputs, side, cache) for _ in range(min(2, turns - 1) * (calls[0].seconds < 1))]
    return calls[0]._replace(seconds=statistics.median(call.seconds for call in calls))


def judged(job, result):
    """The error of a result, whether it has converged, and both in words."""
    error = job.error(result)
    if not job.settling:
        return error, True, job.wording.format(error)
    cosine, kept, more = job.settling(result)
    words = f"{job.wording.format(error)}, cosine {cosine:.3f}, {kept:.1%} kept{more}"
    return error, cosine >= _LEAST_COSINE and kept >= _LEAST_KEPT, words


def _seconds(seconds):
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:#.2g} s"


def _ratio(ratio):
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:#.2g}x"


def measured(row, inputs, turns):
    """The row's cells, and whether our result is as good as the peer's."""
    with tempfile.TemporaryDirectory() as cache:
        first = in_a_new_process(row, inputs, "ours", cache)
        fresh = {side: typical_call(row, inputs, side, turns, cache) for side in ("ours", "peer")}
    job, seconds = row.make(inputs), {side: call.seconds for side, call in fresh.items()}
    seconds |= in_turns({side: getattr(job, side) for side in fresh if seconds[side] < _LONG}, turns)[0]
    (ours, has_converged, our_words), (theirs, _, their_words) = (judged(job, call.result) for call in fresh.values())
    is_equal = has_converged and job.is_equal(ours, theirs)
    cells = [row.job, row.data, row.peer, *map(_seconds, seconds.values()), _ratio(seconds["peer"] / seconds["ours"])]
    cells += [_ratio(fresh["peer"].seconds / fresh["ours"].seconds), _seconds(first.seconds)]
    cells += [f"{call.memory / 1e6:.0f} MB" for call in fresh.values()]
    return [*cells, our_words, their_words, "yes" if is_equal else "**no**"], is_equal


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--quick", action="store_true", help="only see that it runs, on tiny stand-ins")
    arguments = parser.parse_args()
    inputs, turns = (Inputs(_QUICK_SCALE), 1) if arguments.quick else (Inputs(), 7)
    warnings.simplefilter("ignore")
    print("|", " | ".join(HEADER), "|\n" + "|---" * len(HEADER) + "|")
    worse = []
    for row in ROWS:
        if any(word in row.title for word in arguments.words):
            cells, is_equal = measured(row, inputs, turns)
            print("|", " | ".join(cells), "|", flush=True)
            worse += [row.title] * (not is_equal)
    if worse and not arguments.quick:
        sys.exit(f"worse than the peer's result: {'; '.join(worse)}")


if __name__ == "__main__":
    main()
