"""How a worker process reports: one JSON object on each line of a file, so that a crash loses nothing earlier."""

import json
import math
import os
from pathlib import Path

LOG_VARIABLE = "PSS_REPORT_LOG"


def write_plan(names):
    """Say what will be run. Whatever has no result at the end is reported as not run."""
    _write({"plan": list(names)})


def write_result(name, outcome, **details):
    """The outcome is "passed", "failed" or "skipped". A number that is not finite is left out, as JSON has none."""
    finite = {key: value for key, value in details.items() if not isinstance(value, float) or math.isfinite(value)}
    _write({"name": name, "outcome": outcome, **finite})


def _write(record):
    with Path(os.environ[LOG_VARIABLE]).open("a") as log:
        log.write(json.dumps(record) + "\n")


def read_log(path):
    """Return the planned names, or None if the worker has not come so far, and the results by name."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []  # the last may be half written
    records = [json.loads(line) for line in lines]
    plan = next((record["plan"] for record in records if "plan" in record), None)
    return plan, {record["name"]: record for record in records if "name" in record}
