"""Run every benchmark, or only the named ones: `python -m benchmarks [NAME ...]`."""

import re
import subprocess
import sys
from pathlib import Path

from rayrbc.core.errors import suggestion

FOLDER = Path(__file__).parent


def benchmark_names() -> list[str]:
    """The modules with a `main`. They are not imported, as each needs its own peers."""
    return sorted(
        module.stem
        for module in FOLDER.glob("[!_]*.py")
        if re.search(r"^def main\(", module.read_text(encoding="utf-8"), re.MULTILINE)
    )


def main(names: list[str]) -> str | None:
    """Each gets a new process and the machine to itself. Returns what went wrong, if anything."""
    known = benchmark_names()
    for name in names:
        if name not in known:
            return f"There is no benchmark {name!r}. {suggestion(name, known)}"
    failed = []
    for name in names or known:
        print(f"\n== {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        if subprocess.run(command, cwd=FOLDER.parent).returncode:
            failed.append(name)
    return f"\nFailed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
