"""`make check-gpu`: test, train and time on this machine's GPU, and write one report."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torchtdhl
from benchmarks.measure import timed_training
from torchtdhl.errors import first_line
from torchtdhl.training.scheduling.gpus import gpu_count, usable_gpus, why_no_gpu
from torchtdhl.training.scheduling.resources import usable_cores

ROOT = Path(__file__).parents[1]
TIMED: dict[str, dict[str, Any]] = {
    "8 agents, 20 sessions": {"agents": 8, "sessions": 20},
    "200 agents, 2 sessions": {"agents": 200, "sessions": 2},
    "8 dense reservoirs, 6 trials of 30 s": {
        "agents": 8,
        "model": "reservoir",
        "sessions": 1,
        "max_time": 30,
    },
}
_LAST_LINES = 60


class Section(NamedTuple):
    verdict: str
    text: str


def _run_module(*arguments: str) -> tuple[int, str]:
    done = subprocess.run(
        [sys.executable, "-m", *arguments],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    return done.returncode, "\n".join(["```", *done.stdout.splitlines()[-_LAST_LINES:], "```"])


def doctor(_gpu: str | None) -> Section:
    status, output = _run_module("torchtdhl", "doctor")
    return Section("FAILED" if status else "passed", output)


def cuda_tests(gpu: str | None) -> Section:
    if gpu is None:
        return Section("not run", "They need a GPU.")
    status, output = _run_module("pytest", "-m", "cuda", "-q", "--tb=line", "-rfEs")
    return Section("FAILED" if status else "passed", output)


def learning(gpu: str | None, **settings: Any) -> Section:
    """Without a GPU the CPU trains, which shows what a GPU should reach."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        quietly = {"quiet": True, "figures": False, "tensorboard": False}
        run = torchtdhl.train("6pa", out=out, device=gpu or "cpu", **quietly, **settings)
        seconds, trials = time.perf_counter() - began, run.trials
    is_probe = trials["probe"].astype(bool)
    latency = trials[~is_probe].groupby("session")["latency_s"].mean()
    first, last = latency.iloc[0], latency.iloc[-5:].mean()
    visit_ratio = trials[is_probe].groupby("session")["visit_ratio"].mean().iloc[-1]
    has_learned = not run.diverged and last < first / 4 and visit_ratio > 0.5
    verdict = "passed" if gpu else "passed on the CPU only"
    return Section(
        verdict if has_learned else "FAILED",
        f"On {gpu or 'the CPU'}, {run.settings.agents} agents took {seconds:.0f} s. Latency went "
        f"from {first:.0f} s to {last:.1f} s, and should fall to under a quarter. The last visit "
        f"ratio is {visit_ratio:.0%}, and should be over 50%.",
    )


def microseconds(device: str, **settings: Any) -> float:
    """Wall time per agent and step. A brief run with the same shapes compiles what is needed."""
    workers = usable_cores() if device == "cpu" else None
    settings |= {"device": device, "workers": workers, "probes": []}
    timed_training(**settings | {"sessions": 1, "max_time": 0.2})
    return timed_training(**settings).microseconds


def speed(gpu: str | None) -> Section:
    lines = [
        "Wall time per agent and step, over whole runs of 6pa with 8192 units, without compiling.",
        "",
        f"| case | CPU, {usable_cores()} cores | GPU | CPU's time over the GPU's |",
        "|---|---|---|---|",
    ]
    for name, settings in TIMED.items():
        on_cpu, cells = microseconds("cpu", **settings), "not run |"
        if gpu:
            on_gpu = microseconds(gpu, **settings)
            cells = f"{on_gpu:,.1f} µs | {on_cpu / on_gpu:.2f}×"
        lines.append(f"| {name} | {on_cpu:,.1f} µs | {cells} |")
    return Section("measured" if gpu else "measured on the CPU only", "\n".join(lines))


CHECKS: dict[str, Callable[[str | None], Section]] = {
    "Doctor": doctor,
    "CUDA tests": cuda_tests,
    "Learning 6pa": learning,
    "Speed": speed,
}


def write_report(path: Path, gpu: str | None) -> bool:
    """Whether nothing failed. Each section is written when it is done, and so outlives a crash."""
    has_failed = False
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("x", encoding="utf-8") as report:

        def write(text: str) -> None:
            # The report is meant to be pasted in public.
            text = text.replace(str(ROOT), ".").replace(str(Path.home() / "x")[:-1], "~/")
            for stream in (report, sys.stdout):
                print(text, end="\n\n", file=stream, flush=True)

        write(f"# GPU check of torchtdhl {torchtdhl.__version__}")
        if gpu is None:
            reason = "see the doctor's report" if gpu_count() else why_no_gpu()
            write(f"**No GPU was used** ({reason}).")
        for title, check in CHECKS.items():
            print(f"({title}: running)", file=sys.stderr, flush=True)
            try:
                section = check(gpu)
            except Exception as error:
                section = Section("FAILED", first_line(error))
            has_failed |= section.verdict == "FAILED"
            write(f"## {title}: {section.verdict}\n\n{section.text}")
    return not has_failed


def main() -> None:
    path = Path("runs", time.strftime("gpu-check-%Y%m%d-%H%M%S.md"))
    gpu = next(iter(usable_gpus()), None)
    has_passed = write_report(path, gpu)
    print(f"The report is in {path}. You can paste it into an issue.")
    if not has_passed:
        sys.exit("A check failed.")
    if gpu is None:
        sys.exit("No GPU was checked.")


if __name__ == "__main__":
    main()
