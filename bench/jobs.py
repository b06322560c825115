"""Whole jobs beside what a user would run instead: python -m bench.jobs [WORDS ...]. It needs CGPU_DATA.

Only the rows whose title has one of the words are run. It fails if one of our results is worse than the peer's.
"""

import argparse
import functools
import sys
import warnings

from bench.startup import ROOT, run
from bench.timing import in_turns
from bench.whole_jobs import ROWS, Inputs

HEADER = (
    "job", "data", "peer", "first call", "warm", "the peer's time", "peer / warm", "with `numba` named", "our result",
    "the peer's result", "equal or better",
)  # fmt: skip
_LEAST_COSINE, _LEAST_KEPT = 0.99, 0.97
_QUICK_SCALE = 0.02
_FIRST_CALL = """
import warnings
from bench.timing import timed
from bench.whole_jobs import ROWS, Inputs
warnings.simplefilter("ignore")
job = ROWS[{}].make({!r})
print(timed(lambda: job.ours(None))[1])
"""


def first_call(row, inputs):
    """The seconds in a new process with an empty compile cache. They include the import of numba."""
    return float(run(_FIRST_CALL.format(ROWS.index(row), inputs), ROOT)[0])


def judged(job, result):
    """The error of a result, whether it has settled, and both in words."""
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
    first, job = first_call(row, inputs), row.make(inputs)
    calls = {backend: functools.partial(job.ours, backend) for backend in (None, "numba")}
    seconds, results = in_turns(calls | {"peer": job.peer}, turns)
    (ours, has_settled, our_words), (theirs, _, their_words) = (judged(job, results[name]) for name in (None, "peer"))
    is_equal = has_settled and job.is_equal(ours, theirs) and job.is_equal(job.error(results["numba"]), theirs)
    times = map(_seconds, (first, seconds[None], seconds["peer"]))
    ratios = (_ratio(seconds["peer"] / seconds[backend]) for backend in calls)
    return [
        row.job,
        row.data,
        row.peer,
        *times,
        *ratios,
        our_words,
        their_words,
        "yes" if is_equal else "**no**",
    ], is_equal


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
