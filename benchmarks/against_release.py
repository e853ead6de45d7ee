"""The working tree beside an earlier commit: `python -m benchmarks.against_release COMMIT [CASE ...]`.

Each version has its own process, and they take turns, so that a machine whose speed drifts slows both alike.
The speedup is the median over the turns, which unlike a ratio of best times is not decided by one lucky call.
"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TURNS = 15
PAUSE = 0.15  # until the other process's BLAS threads have stopped spinning


def cases():
    """Return, by name, a function that makes the data and returns the call."""
    import pss
    from benchmarks.cases import decaying_data, uneven_spiked_data, windows

    def single(call, data, method="adaptive", tensors=False):
        arrays = data()
        if tensors:
            import torch

            arrays = map(torch.from_numpy, arrays)
        return partial(call, *arrays, method=method)

    def batch(call):
        targets, background = windows()
        return partial(call, targets, pss.prepare(background, method="adaptive"), method="adaptive")

    wide, small = partial(decaying_data, 20_000, 150, 400), partial(decaying_data, 500, 63, 378)
    even_wide, even_small = partial(wide, row_spread=0), partial(small, row_spread=0)
    return {
        "wide-covariance": partial(single, pss.estimate_covariance, even_wide),
        "wide-fit": partial(single, pss.fit, even_wide),
        "wide-covariance-row-scales": partial(single, pss.estimate_covariance, wide),
        "wide-fit-row-scales": partial(single, pss.fit, wide),
        "spiked-fit": partial(single, pss.fit, partial(uneven_spiked_data, 50_000, 200, 600)),
        "windows-covariance": partial(batch, pss.estimate_covariance),
        "windows-fit": partial(batch, pss.fit),
        "small-torch": partial(single, pss.fit, even_small, tensors=True),
        "small": partial(single, pss.fit, even_small),
        "small-row-scales": partial(single, pss.fit, small),
        "paper-tiny": partial(single, pss.fit, partial(decaying_data, 100, 30, 100), "paper"),
        "paper-small": partial(single, pss.fit, even_small, "paper"),
        "paper-torch": partial(single, pss.fit, even_small, "paper", tensors=True),
        "paper-wide": partial(single, pss.fit, even_wide, "paper"),
    }


def serve():
    """Answer each line of input: a case's name with its peak memory, and an empty line with the time of that case."""
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        if name := line.strip():
            call = cases()[name]()
            tracemalloc.start()
            call()
            print(tracemalloc.get_traced_memory()[1], flush=True)
            tracemalloc.stop()
            continue
        times = []
        while len(times) < 2 or sum(times) < PAUSE:
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        print(min(times), flush=True)


def _worker(source):
    unwanted = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {name: value for name, value in os.environ.items() if name not in unwanted} | {"PYTHONPATH": source}
    command = [sys.executable, "-c", "from benchmarks.against_release import serve; serve()"]
    return subprocess.Popen(
        command, cwd=ROOT, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def _ask(worker, line=""):
    time.sleep(PAUSE)
    print(line, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main(commit, *names):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit, "src"], cwd=ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with _worker(f"{folder}/src") as before, _worker(str(ROOT / "src")) as now:
            print(f"| case | ms at {commit} | ms now | times faster (quartiles) | MB at {commit} | MB now |")
            print("|" + " --- |" * 6)
            for name in names or cases():
                peaks = [_ask(worker, name) / 1e6 for worker in (before, now)]
                turns = [[1e3 * _ask(worker) for worker in (before, now)] for _ in range(TURNS)]
                old, new = map(statistics.median, zip(*turns, strict=True))
                lower, median, upper = statistics.quantiles(first / second for first, second in turns)
                speedup = f"{median:.2f} ({lower:.2f} to {upper:.2f})"
                print(f"| {name} | {old:.4g} | {new:.4g} | {speedup} | {peaks[0]:.0f} | {peaks[1]:.0f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
