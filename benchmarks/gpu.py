"""Tests a real GPU and measures its speed, and ends with one table. Please send that table to us.

    python benchmarks/gpu.py [--device cuda] [--timeout 300] [SECTION ...]

It runs this checkout, which need not be installed. Files go to TMPDIR, which needs 10 GB.
docs/gpu.md describes the sections.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

ROOT = Path(__file__).resolve().parents[1]


def sections(device: str) -> dict[str, list[str]]:
    """The arguments to `python` for each section. On the CPU, the GPU's tests are only loaded."""
    tests = "-m", "gpu" if device == "cuda" else "not slow", "tests/core/devices"
    on_gpu = {"memory": ["-m", "hardware.memory"]} if device == "cuda" else {}
    return {
        "machine": ["-m", "hardware.machine", device],
        "tests": ["-m", "pytest", "-q", "--tb=short", *tests],
        "resuming": ["-m", "hardware.resuming", device],
        "agreement": ["-m", "hardware.agreement", device],
        **on_gpu,
        "iterations": ["-m", "hardware.iterations", device],
        "jobs": ["-m", "hardware.jobs", device],
    }


def run_section(arguments: Sequence[str], timeout: float) -> tuple[str, str]:
    """Run a section, and return its verdict and its output.

    It gets a process of its own, because an error on a GPU spoils all later work in that process.
    """
    paths = ROOT, ROOT / "benchmarks", *filter(None, [os.environ.get("PYTHONPATH")])
    command = [sys.executable, "-u", *arguments]
    # The folder goes even if the section is killed before it has removed its files.
    with TemporaryDirectory() as folder, TemporaryFile("w+", errors="replace") as output:
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths)), "TMPDIR": folder}
        try:
            done = subprocess.run(command, cwd=ROOT, env=env, stdout=output, timeout=timeout)
            verdict = f"FAILED with status {done.returncode}" if done.returncode else "passed"
        except subprocess.TimeoutExpired:
            verdict = "TIMED OUT"
        output.seek(0)
        return verdict, output.read().strip()


def run_all(chosen: Mapping[str, Sequence[str]], timeout: float) -> bool:
    """Run the sections and print the table. Returns whether all passed."""
    table, verdicts, seconds = [], {}, {}
    for name, arguments in chosen.items():
        print(f"--- {name}", flush=True)
        started = time.monotonic()
        verdicts[name], output = run_section(arguments, timeout)
        seconds[name] = time.monotonic() - started
        print(output, flush=True)
        table.append("Tests: " + output.rpartition("\n")[2] if name == "tests" else output)
    ends = (f"{name:12}{seconds[name]:5.0f} s  {verdicts[name]}" for name in chosen)
    print(f"\n{'=' * 96}", *filter(None, table), "\n".join(ends), sep="\n\n")
    print(f"{'in all':12}{sum(seconds.values()):5.0f} s")
    return all(verdict == "passed" for verdict in verdicts.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=", ".join(sections("cuda")))
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--timeout", type=float, default=300, help="seconds for each section")
    options = parser.parse_args()
    every = sections(options.device)
    if unknown := set(options.names) - set(every):
        parser.error(f"no section is called {', '.join(unknown)}")
    chosen = {name: every[name] for name in options.names or every}
    sys.exit(0 if run_all(chosen, options.timeout) else 1)


if __name__ == "__main__":
    main()
