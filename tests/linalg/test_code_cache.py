"""Compiled code is kept on disk, but never outlives a helper. These tests use Numba's internals."""

import subprocess
import sys

from numba.core import registry

from rayrbc.linalg import code_cache, simd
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
