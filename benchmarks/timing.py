import gc
import time
import tracemalloc


def timed(function):
    gc.collect()
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def best_times(*functions, repeats):
    """The least time of each function. They take turns, so that noise falls on all alike."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def peak_megabytes(function):
    """The most that Python and NumPy hold at once during the call."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def table(title, *header):
    print(f"\n{title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    print(
        "| "
        + " | ".join(
            "-" if cell is None else format(cell, ".6g") if isinstance(cell, float) else str(cell)
            for cell in cells
        )
        + " |",
        flush=True,
    )
