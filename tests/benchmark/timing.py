"""Time some work, and print a row of the benchmark's table."""

import time

import numpy as np


def seconds(work, repeats=7):
    """The median of so many runs, or of 3 s of them if that is more, after one to warm up. Work over 10 s runs once."""
    times = []
    while (len(times) <= repeats or sum(times[1:]) < 3) and sum(times[:1]) < 10:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times))


def shown(value):
    return f"{value:.2f} s" if value >= 1 else f"{1000 * value:.3g} ms"


def line(work, ours, yardstick, ratio):
    print(f"| {work} | {ours} | {yardstick} | {ratio} |", flush=True)


def faster(work, ours, name, theirs):
    line(work, shown(ours), f"{name}, {shown(theirs)}", f"{theirs / ours:.3g}× faster")


def within(work, ours, name, base):
    line(work, shown(ours), f"{name}, {shown(base)}", f"{ours / base:.2f}× as long")
