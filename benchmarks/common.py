"""What several benchmarks share."""

import time

import numpy as np


def franke(x, y):
    x, y = 9 * x, 9 * y
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asarray(a) - np.asarray(b)) ** 2)))


def best_time(task, repeats=3):
    """The shortest of several runs, in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(tasks, rounds):
    """Seconds, shape (tasks, rounds). A slow spell of the machine falls on all tasks alike."""
    return np.array([[best_time(task, 1)[0] for task in tasks] for _ in range(rounds)]).T


def table(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
