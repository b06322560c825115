import statistics
import time


def timed(function):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def median_seconds(function, rounds=7, budget=10.0):
    """The median over `rounds` calls after a warm-up, or over fewer if they take more than `budget` seconds."""
    _, first = timed(function)
    return statistics.median(timed(function)[1] for _ in range(max(1, min(rounds, int(budget / first)))))
