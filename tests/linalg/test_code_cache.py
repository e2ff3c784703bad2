"""Compiled code is kept on disk, but never outlives a helper. These tests use Numba's internals."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import registry

from rayrbc.linalg import code_cache, simd
from rayrbc.linalg.compile_notice import NOTICE
from rayrbc.linalg.compiling import compiled

FILES = {
    "numbers_used": "SHIFT = 1\n",
    "inner": "from numba.extending import register_jitable\n"
    "@register_jitable\ndef twice(x):\n    return 2 * x\n",
    "helper": "import inner\nfrom numbers_used import SHIFT\n"
    "from rayrbc.linalg.compiling import inlined\n"
    "@inlined\ndef shifted(x):\n    return inner.twice(x) + SHIFT\n",
    "outer": "from helper import shifted\nfrom rayrbc.linalg.compiling import compiled\n"
    "@compiled\ndef run(x):\n    return shifted(x)\n",
}
PROGRAM = "from outer import run; print(run(10), len(run.stats.cache_hits))"
NESTED = """
from numba import njit
from rayrbc.linalg.code_cache import cached
inner = cached(njit(lambda x: 2 * x))
outer = cached(njit(lambda x: inner(x) + 1))
"""
PAUSE = """
from numba.core import event
class Pause(event.Listener):
    def on_start(self, news):
        if news.data["dispatcher"] is inner:
            print("paused", flush=True), input()
    def on_end(self, news):
        pass
event.register("numba:compile", Pause())
"""
READ_ONLY = """
import os
def refuse(event, arguments):
    if event == "open" and "__pycache__" in str(arguments[0]):
        if arguments[2] & (os.O_WRONLY | os.O_RDWR):
            raise PermissionError(arguments[0])
sys.addaudithook(refuse)
"""


def test_an_edit_to_a_helper_or_a_constant_in_another_file_is_noticed(tmp_path):
    def answer_and_hits():
        printed = subprocess.check_output([sys.executable, "-B", "-c", PROGRAM], cwd=tmp_path)
        return tuple(map(int, printed.split()))

    for name, source in FILES.items():
        (tmp_path / f"{name}.py").write_text(source)
    assert answer_and_hits() == (21, 0)
    assert answer_and_hits() == (21, 1)
    (tmp_path / "inner.py").write_text(FILES["inner"].replace("2 * x", "3 * x"))
    assert answer_and_hits() == (31, 0)
    (tmp_path / "numbers_used.py").write_text("SHIFT = 5\n")
    assert answer_and_hits() == (35, 0)


def test_a_cache_that_names_a_renamed_class_is_made_anew(tmp_path):
    (tmp_path / "outer.py").write_text(FILES["outer"].replace("shifted(x)", "x.first"))
    for name in ("Before", "After"):
        named = f"import collections; shifted = {name} = collections.namedtuple('{name}', 'first')"
        (tmp_path / "helper.py").write_text(named)
        program = "from outer import run, shifted; print(run(shifted(7)))"
        assert (
            subprocess.check_output([sys.executable, "-B", "-c", program], cwd=tmp_path) == b"7\n"
        )


def test_vector_instructions_count_as_helpers():
    def summed(x):
        return simd.total(simd.filled(x))

    assert code_cache._source_digest(simd.__name__) in code_cache._ingredients(summed, set())


def test_without_numbas_cache_code_is_still_compiled(monkeypatch):
    registry.cpu_target.target_context.refresh()  # in which Numba itself imports the module
    monkeypatch.setitem(sys.modules, "numba.core.caching", None)
    monkeypatch.setattr(code_cache, "_cache_class", code_cache._cache_class.__wrapped__)
    assert compiled(lambda x: x + 1)(1) == 2


@pytest.fixture
def start(tmp_path):
    """Starts a program beside `NESTED`. It prints its answer and how many functions it compiled."""
    (tmp_path / "nested.py").write_text(NESTED)
    started = []

    def start_one(call="outer(1)", before="", **variables):
        program = (
            f"import sys; from rayrbc.linalg import code_cache\n{before}\n"
            f"from nested import *\nanswer = {call}\n"
            "print(answer, sum(len(one.stats.cache_misses) for one in (inner, outer)))"
        )
        inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        process = subprocess.Popen(
            [sys.executable, "-B", "-c", program],
            cwd=tmp_path,
            env=inherited | {"PYTHONPATH": str(Path(__file__).parents[2])} | variables,
            text=True,
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        )
        started.append(process)
        return process

    yield start_one
    for process in started:
        process.kill()
        process.communicate()


def outcome(process):
    """The answer, the number of functions that it compiled, and the number of its notices."""
    printed, errors = process.communicate(timeout=50)
    assert process.returncode == 0, errors
    return *map(int, printed.split()), errors.count(NOTICE)


def holding_both_locks(start):
    """A process in the middle of compiling `inner` for `outer`. A line of input lets it go on."""
    holder = start(before=PAUSE)
    assert holder.stdout.readline() == "paused\n"
    return holder


def test_processes_wait_for_the_one_that_compiles_and_say_so_once(start):
    holder = holding_both_locks(start)
    others = [start("outer(1)"), start("inner(1) + outer(1) - 2")]
    assert [other.stderr.readline() for other in others] == [f"{NOTICE}\n"] * 2
    holder.stdin.write("\n")
    assert [outcome(one) for one in (holder, *others)] == [(3, 2, 1), (3, 0, 0), (3, 0, 0)]


@pytest.mark.slow
def test_a_killed_holder_of_the_lock_blocks_nobody(start):
    holder, waiting = holding_both_locks(start), start(before="code_cache.PATIENCE_SECONDS = 1e3")
    assert waiting.stderr.readline() == f"{NOTICE}\n"
    holder.kill()
    assert outcome(waiting) == (3, 2, 0)


def test_a_frozen_holder_of_the_lock_is_waited_for_only_so_long(start):
    holding_both_locks(start)
    assert outcome(start(before="code_cache.PATIENCE_SECONDS = 0.1")) == (3, 2, 1)


def test_a_user_who_cannot_write_to_the_cache_still_reads_it(start, tmp_path):
    """And keeps new code in a cache of their own. Root may write anywhere, so the test refuses."""
    assert outcome(start()) == (3, 2, 1)
    filled = set(tmp_path.glob("__pycache__/*"))
    user = {"before": READ_ONLY, "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert outcome(start(**user)) == (3, 0, 0)
    assert outcome(start("outer(1) + int(inner(0.5))", **user)) == (4, 1, 1)
    assert set(tmp_path.glob("__pycache__/*")) == filled
    assert len(list(tmp_path.glob("home/**/*.nbc"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("named", [False, True], ids=["beside the code", "NUMBA_CACHE_DIR"])
def test_so_does_a_user_without_a_home(start, tmp_path, named):
    """Such as a pod's, with an arbitrary ID. New code goes to the temporary folder."""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "named" / "__pycache__")} if named else {}
    assert outcome(start(**cache)) == (3, 2, 1)
    user = {"before": READ_ONLY, "XDG_CACHE_HOME": os.devnull, "TMPDIR": str(tmp_path)} | cache
    assert outcome(start("outer(1) + int(inner(0.5))", **user)) == (4, 1, 1)
    assert len(list(tmp_path.glob("rayrbc-compiled-*/**/*.nbc"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_files_that_a_crash_has_cut_short_are_made_anew(start, tmp_path, files):
    assert outcome(start()) == (3, 2, 1)
    for length, file in zip((0, 100), tmp_path.glob(f"__pycache__/{files}"), strict=True):
        os.truncate(file, length)
    assert [outcome(start())[:2] for _ in range(2)] == [(3, 2), (3, 0)]
