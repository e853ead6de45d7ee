"""Worker processes with time limits."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.gpu_report.log import LOG_VARIABLE, read_log

ROOT = Path(__file__).resolve().parents[2]
_POLL_SECONDS = 0.25
_LINES_OF_OUTPUT = 3


@dataclass
class Job:
    """One process, which runs one stage for one library."""

    stage: str
    label: str
    arguments: list[str]  # of the Python interpreter
    folder: Path
    environment: dict[str, str] = field(default_factory=dict)
    ending: str = "not started"
    seconds: float = 0.0

    def path(self, suffix):
        return self.folder / f"{self.stage}-{self.label.replace(' ', '-')}{suffix}"

    def start(self):
        self.path(".jsonl").unlink(missing_ok=True)
        search_path = [str(ROOT / "src"), str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = {
            # Speed must come from the kernels that OpenBLAS picks for this processor.
            **{
                name: value
                for name, value in os.environ.items()
                if name not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
            },
            "PYTHONPATH": os.pathsep.join(search_path),
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or JAX takes most of the GPU from the other workers
            LOG_VARIABLE: str(self.path(".jsonl")),
            **self.environment,
        }
        with self.path(".txt").open("w") as output:
            self.ending = "running"
            return subprocess.Popen(
                [sys.executable, *self.arguments],
                cwd=ROOT,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,  # so that its own children can be stopped with it
            )

    def record(self):
        """Return all that is known so far. `not_run` is None if the job never said what it would run."""
        plan, results = (None, {}) if self.ending == "not started" else read_log(self.path(".jsonl"))
        return {
            "stage": self.stage,
            "label": self.label,
            "ending": self.ending,
            "seconds": round(self.seconds, 1),
            "results": list(results.values()),
            "not_run": None if plan is None else [name for name in plan if name not in results],
        }

    def last_output(self):
        lines = self.path(".txt").read_text(errors="replace").strip().splitlines()
        return " ".join(line.strip() for line in lines[-_LINES_OF_OUTPUT:])


def run_together(jobs, seconds, on_progress):
    """Run jobs at once, and stop those that are still running after so many seconds."""
    if seconds <= 0:
        return
    start, running = time.monotonic(), []
    try:
        running.extend((job, job.start()) for job in jobs)
        while running and time.monotonic() - start < seconds:
            time.sleep(_POLL_SECONDS)
            for job, process in list(running):
                job.seconds = time.monotonic() - start
                if (code := process.poll()) is not None:
                    running.remove((job, process))
                    job.ending = _ending(job, code)
            on_progress()
    finally:
        for job, process in running:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            job.ending = f"stopped after {job.seconds:.0f} s"
        on_progress()


def _ending(job, code):
    """pytest exits with 1 if a test fails, which its results already show."""
    if code == 0 or (code == 1 and job.stage == "tests" and job.record()["not_run"] == []):
        return "finished"
    return f"crashed with exit status {code}: {job.last_output()}"
