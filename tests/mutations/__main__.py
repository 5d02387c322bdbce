"""Makes a seeded sample of changes to the formulas, one at a time in a copy of the project, and lists the survivors.

python -m tests.mutations [--count 120] [--seed 0] [--seconds 60] [--only NUMBER ...] [--tests PATH ...]
                          [--skip WORD ...]

One run of the tests finds those that reach each change. Each change then meets only those, quickest first, until one
fails. The tests that need Spark or files outside the project never count.
"""

import argparse
import importlib
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

from tests.mutations.mutants import mutated, probed, sample

ROOT = Path(__file__).parents[2]
PARTS = ("svypolars", "tests", "sql", "data", "docs", "README.md", "pyproject.toml")
LIBRARIES = ("duckdb", "polars", "polars.testing", "pyarrow", "pytest", "scipy.optimize", "scipy.stats", "sqlglot")
PYTEST = ["-q", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
NEVER = ["spark", "test_reference_cases"]


def snapshot(folder):
    for name in PARTS:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
    (folder / "reached.py").write_text("PLACES = set()\n")


def in_copy(folder, work, *arguments):
    """Runs in a fork, which has the libraries already but imports the project afresh. Gives None if that dies."""

    def run():
        os.chdir(folder)
        os.environ["PYTHONPATH"] = sys.path[0] = str(folder)
        for name in [name for name in sys.modules if name.partition(".")[0] in ("tests", "svypolars")]:
            del sys.modules[name]
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
            os.dup2(nowhere.fileno(), 2)
        sys.dont_write_bytecode = work is not reach
        sender.send(work(*arguments))

    for name in LIBRARIES:
        importlib.import_module(name)
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return None
    finally:
        process.join()


class Recorder:
    """A plugin for pytest, which keeps each test's seconds of processor time and the places that it reached."""

    def __init__(self):
        self.passed, self.failed = {}, []

    def pytest_runtest_logstart(self):
        importlib.import_module("reached").PLACES.clear()
        self.start = time.process_time()

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.failed.append(report.nodeid)
        elif report.passed and report.when == "call":
            self.passed[report.nodeid] = time.process_time() - self.start, {*sys.modules["reached"].PLACES}

    def pytest_collectreport(self, report):
        self.failed += [report.nodeid] * report.failed


def reach(selection):
    sys.modules["pytest"].main([*PYTEST, *selection], [recorder := Recorder()])
    return recorder.passed, recorder.failed


def first_failure(tests, seconds):
    """The first of some tests to fail, or "". The process dies if they take far longer than their `seconds`."""
    signal.setitimer(signal.ITIMER_PROF, 30 + 4 * seconds)
    recorder, start = Recorder(), 0
    while start < len(tests) and not recorder.failed:  # Growing batches spare most changes the collection of the rest.
        if sys.modules["pytest"].main([*PYTEST, "-m", "", "-x", *tests[start : 4 * start + 4]], [recorder]) > 1:
            return next(iter(recorder.failed), "the collection of the tests")
        start = 4 * start + 4
    return next(iter(recorder.failed), "")


def reaching_tests(folder, mutants, selection):
    """For each test that passes, its seconds and the mutants' places that it reaches."""
    sources = {mutant.path: (folder / mutant.path).read_text("utf-8") for mutant in mutants}
    for path, source in sources.items():
        places = {mutant.place for mutant in mutants if mutant.path == path}
        (folder / path).write_text(probed(source, path, places), "utf-8")
    passed, failed = in_copy(folder, reach, selection)
    for path, source in sources.items():
        (folder / path).write_text(source, "utf-8")
    if failed or not passed:
        print(f"{len(passed)} tests pass without any change. These do not, and are left out:", *failed, flush=True)
    return passed


def in_order(seconds):
    """Quickest first, but one case of every test function before the second of any."""
    turns, seen = {}, defaultdict(int)
    for test in sorted(seconds, key=seconds.get):
        seen[function := test.partition("[")[0]] += 1
        turns[test] = seen[function]
    return sorted(turns, key=turns.get)


def outcome(folder, mutant, passed, allowed):
    """A verdict and its evidence. The tests that are run take at most `allowed` seconds without the change."""
    seconds = {test: spent for test, (spent, places) in passed.items() if (mutant.path, mutant.place) in places}
    if not seconds:
        return "survived", "no test reaches it"
    chosen, total = [], 0
    for test in in_order(seconds):
        if not chosen or total + seconds[test] <= allowed:
            chosen, total = [*chosen, test], total + seconds[test]
    source = (path := folder / mutant.path).read_text("utf-8")
    path.write_text(mutated(source, mutant), "utf-8")
    failure = in_copy(folder, first_failure, chosen, total)
    path.write_text(source, "utf-8")
    if failure == "":
        return "survived", f"{len(chosen)} of the {len(seconds)} tests that reach it"
    return "caught", failure or "the tests hung or crashed"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=60, help="the most that the tests of one change may take")
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of some changes of the same sample")
    parser.add_argument("--tests", nargs="+", default=["tests"])
    parser.add_argument("--skip", nargs="+", default=[], help="words in the names of tests to leave out, as duckdb")
    args = parser.parse_args()
    selection = [*args.tests, "-k", " and ".join(f"not {word}" for word in [*NEVER, *args.skip])]
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as name:
        snapshot(folder := Path(name))
        mutants, possible = sample(folder, args.count, args.seed)
        numbered = {number: mutant for number, mutant in enumerate(mutants, 1) if number in (args.only or [number])}
        print(f"{len(numbered)} of {possible:,} possible changes", flush=True)
        passed, verdicts = reaching_tests(folder, numbered.values(), selection), Counter()
        for number, mutant in numbered.items():
            verdict, evidence = outcome(folder, mutant, passed, args.seconds)
            verdicts[verdict] += 1
            print(f"{number} {verdict}: {mutant}\n    {evidence}", flush=True)
    print(dict(verdicts))


if __name__ == "__main__":
    main()
