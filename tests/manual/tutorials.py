"""Follow a tutorial as a reader would, with one shell and one Python session in one folder.

A page's fenced blocks are taken in order:

- `sh` blocks go to the shell, and `python` blocks to the Python session.
- A block after a paragraph that ends in "as `NAME.EXT`:" is saved under that name instead.
- A `text` block is output of the block before it. Its lines must appear in that order. Other
  lines may come between them, runs of spaces count as one, and `...` stands for any text.
- A block after the comment `<!-- not run: WHY -->` is skipped, and so is its output.
- A block after `<!-- exit code: N -->` must fail with that code, and any other must succeed.
"""

import re
import subprocess
import tempfile
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.clusters import Node

SECONDS = 600  # for a page, which may have to compile
BLOCK = re.compile(r"(?P<before>.*?)^```(?P<language>\w*)\n(?P<code>.*?)^```$", re.S | re.M)
# Each session reads the name of a file, runs the file, and prints END and the exit code.
END = "the block ended with "
SHELL = f"""
trap '_code=$?' ERR
while read -r _block; do
    _code=0
    source "$_block" </dev/null
    echo; echo "{END}$_code"
done
"""
PYTHON = f"""
import pathlib, sys
for block in sys.stdin:
    code = pathlib.Path(block.strip()).read_text()
    exec(compile(code, block.strip(), "exec"), sys.modules["__main__"].__dict__)
    print("\\n{END}0")
"""
SESSIONS = {"sh": ["bash", "-c", SHELL], "python": ["python", "-uc", f"exec({PYTHON!r}, {{}})"]}


def follow(page, folder, environment):
    """Do in `folder` what the Markdown text `page` says. Returns the number of blocks run."""
    runs, output, sessions = 0, None, {}
    with ExitStack() as stack:
        for before, language, code in BLOCK.findall(page):
            if "<!-- not run: " in before:
                output = None
            elif saved := re.search(r"\bas\s+`([\w./-]+\.\w+)`:\s*$", before):
                (folder / saved[1]).parent.mkdir(parents=True, exist_ok=True)
                (folder / saved[1]).write_text(code)
            elif language == "text":
                assert output is None or shows(output, code), f"Expected:\n{code}\nGot:\n{output}"
            else:
                assert language in SESSIONS, f"This is neither run, saved nor output:\n{code}"
                if language not in sessions:
                    session = _session(SESSIONS[language], folder, environment)
                    sessions[language] = stack.enter_context(session)
                exit_code, output = sessions[language](code)
                expected = re.search(r"<!-- exit code: (\d+) -->", before)
                assert exit_code == (int(expected[1]) if expected else 0), f"{code}\n{output}"
                runs += 1
    return runs


def shows(output, expected):
    lines = (" ".join(line.split()) for line in output.splitlines())
    patterns = (
        ".*".join(re.escape(part.strip()) for part in " ".join(line.split()).split("..."))
        for line in expected.splitlines()
        if line.strip() not in ("", "...")
    )
    return all(any(re.fullmatch(pattern, line) for line in lines) for pattern in patterns)


@contextmanager
def _session(command, folder, environment):
    """Yields a function from a block's code to its exit code and output."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with (
        tempfile.TemporaryDirectory() as blocks,
        subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes) as process,
    ):

        def run(code):
            Path(blocks, "block").write_text(code)
            print(Path(blocks, "block"), file=process.stdin, flush=True)
            output = ""
            for line in process.stdout:
                if line.startswith(END):
                    return int(line.removeprefix(END)), output
                output += line
            return process.wait(), output

        everything = Node([process.pid])
        timeout = threading.Timer(SECONDS, everything.kill)
        timeout.start()
        try:
            yield run
        finally:
            timeout.cancel()
            everything.kill()
