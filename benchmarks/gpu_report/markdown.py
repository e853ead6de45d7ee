"""The report as Markdown, to paste into an issue."""

from collections import Counter, defaultdict

_MAX_LISTED = 12


def render(report):
    """Return the Markdown of a report in the form of its JSON file."""
    by_stage = defaultdict(list)
    for job in report["jobs"]:
        by_stage[job["stage"]].append(job)
    sections = [
        f"# pss device report\n\n{report['started']}; {report['seconds']:.0f} s; {report['machine']}.",
        f"**{report['verdict']}**",
        _table(["library", "device", "versions"], [[name, *row] for name, row in _device_rows(report["devices"])]),
        "## Failures\n\n" + _list(failures(report["jobs"])),
        "## Checks\n\nThe difference from the known answer or from NumPy in float64; for engines, in standard errors.",
        _checks(by_stage["checks"]),
        "## Device tests",
        _tests(by_stage["tests"]),
        "## Benchmarks\n\nSizes are (features, target rows, background rows). Each cell has the best synchronised time "
        "in milliseconds after a warm-up, and the peak memory beyond the data. The Torch script is the paper's method "
        "by hand, or for the windows a ridge and a Cholesky factor.",
        _benchmarks(by_stage["benchmarks"], _time_and_memory),
        "### Agreement with NumPy in float64\n\nThe largest relative difference of 50 variances and of the geometric "
        "mean eigenvalue, over all members of a batch.",
        _benchmarks(by_stage["benchmarks"], lambda row: f"{row['difference']:.1g}" if "difference" in row else None),
        "## Not run\n\n" + _list(not_run(report["jobs"])),
    ]
    return "\n\n".join(sections) + "\n"


def failures(jobs):
    """Return a line for each failed result and each crashed process."""
    lines = []
    for job in jobs:
        failed = [result for result in job["results"] if result["outcome"] == "failed"]
        reasons = [f"`{result['name']}`: {result.get('error') or 'disagrees'}" for result in failed[:_MAX_LISTED]]
        reasons += [f"and {len(failed) - _MAX_LISTED} more"] * (len(failed) > _MAX_LISTED)
        reasons += [job["ending"]] * job["ending"].startswith("crashed")
        lines += [f"{job['stage']}, {job['label']}: {reason}" for reason in reasons]
    return lines


def not_run(jobs):
    """Return a line for what each job skipped or did not reach. The JSON file has every name."""
    lines = []
    for job in jobs:
        title, skipped = f"{job['stage']}, {job['label']}", defaultdict(list)
        if job["not_run"] is None:
            lines.append(f"{title}: all of it ({job['ending']})")
        elif job["not_run"]:
            lines.append(f"{title} ({job['ending']}): {_names(job['not_run'])}")
        for result in job["results"]:
            if result["outcome"] == "skipped" and job["stage"] != "devices":
                skipped[result["reason"]].append(result["name"])
        lines += [f"{title} (skipped: {reason}): {_names(names)}" for reason, names in skipped.items()]
    return lines


def _names(names):
    """List them, with the tests of a file counted together."""
    counts = Counter(name.partition("::")[0] for name in names)
    return ", ".join(f"`{name}`" + (f" ({count})" if count > 1 else "") for name, count in counts.items())


def _device_rows(devices):
    for name, found in devices.items():
        yield name, [found["device"], found["versions"]] if "device" in found else [f"not run: {found['reason']}", ""]


def _checks(jobs):
    cells = defaultdict(dict)
    for job in jobs:
        for name in job["not_run"] or []:
            cells[name][job["label"]] = "not run"
    rows = defaultdict(dict)
    for job in jobs:
        for result in job["results"]:
            text = f"{result['difference']:.1g}" if "difference" in result else "error"
            rows[result["name"]][job["label"]] = text if result["outcome"] == "passed" else f"**failed: {text}**"
    labels = [job["label"] for job in jobs]
    lines = [[name, *((cells[name] | rows[name]).get(label, "") for label in labels)] for name in [*(rows | cells)]]
    return _table(["check", *labels], lines)


def _tests(jobs):
    rows = []
    for job in jobs:
        counts = Counter(result["outcome"] for result in job["results"])
        left = "all" if job["not_run"] is None else len(job["not_run"])
        rows.append([job["label"], counts["passed"], counts["failed"], counts["skipped"], left])
    return _table(["library", "passed", "failed", "skipped", "not run"], rows)


def _time_and_memory(result):
    if result["outcome"] != "passed":
        return result["outcome"]
    milliseconds = 1e3 * result["seconds"]
    time = f"{milliseconds:,.0f}" if milliseconds >= 100 else f"{milliseconds:.3g}"
    return time if result["peak_bytes"] is None else f"{time} ({result['peak_bytes'] / 1e6:,.0f} MB)"


def _benchmarks(jobs, cell_of):
    """Return a row for each case, method and floating type. The script's cell stands beside both methods."""
    rows, scripts = defaultdict(dict), {}
    for job in jobs:
        for result in job["results"]:
            if (cell := cell_of(result)) is None:
                continue
            if result["estimator"] == "script":
                scripts[result["case"], result["dtype"]] = cell
            else:
                rows[result["case"], result["estimator"], result["dtype"]][job["label"]] = cell
    labels = [job["label"] for job in jobs]
    lines = [
        [case, method, dtype, *(cells.get(label, "not run") for label in labels)]
        + [scripts.get((case, dtype), "not run")] * bool(scripts)
        for (case, method, dtype), cells in rows.items()
    ]
    return _table(["case", "method", "type", *labels, *["Torch script"] * bool(scripts)], lines)


def _table(header, rows):
    if not rows:
        return "Nothing ran."
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "/") for cell in line) + " |" for line in lines)


def _list(lines):
    return "\n".join(f"- {' '.join(line.split())}" for line in lines) or "None."
