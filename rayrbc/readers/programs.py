"""Linear and quadratic programs from MPS, QPS and LP files, through HiGHS."""

import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.readers import mps
from rayrbc.readers.files import PathLike, blamed_on, existing_file, line_error
from rayrbc.readers.lp import Rewriting, as_written
from rayrbc.readers.text import text_chunks

LEAST_ENTRY = 1e-12  # HiGHS cannot be made to keep smaller ones
MAGNIFICATION = 300  # powers of ten
DROPPED = "at/below tolerance"
HARMLESS = re.compile(f"coefficients are summed|with spaces|{DROPPED}")
OPENING = "an MPS file starts with NAME or ROWS, and an LP file with Minimize or Maximize"
NO_SENSE = (
    "GLPK's MPS files hold neither the objective's sense nor its constant. It was minimised; "
    "if the model maximises, set problem.maximize=true."
)
MOST_IDLE_LINES = 2_000_000  # comments and empty lines, beyond ten for each other line
_IDLE_LINE = re.compile(r"^[ \t]*+[*\\\n]", re.MULTILINE)
_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)
_OPTIONS = {"log_to_console": False, "small_matrix_value": LEAST_ENTRY}
_OPTIONS |= {"large_matrix_value": np.inf, "infinite_cost": np.inf}


@dataclass(frozen=True)
class ProgramFile:
    """The best `cost·x + xᵀ·hessian·x/2 + constant`, with `limits` on `Ax` and `bounds` on `x`."""

    matrix: Matrix
    limits: tuple[Vector, Vector]
    bounds: tuple[Vector, Vector]
    cost: Vector
    hessian: Matrix
    constant: float
    maximises: bool
    row_names: list[str]
    column_names: list[str]
    notes: list[str]


def read_program(path: PathLike, relax: bool = False, maximize: bool | None = None) -> ProgramFile:
    """The content tells the format. Only `relax` lets integer variables pass, as real ones.

    `maximize` overrides the file's sense.
    """
    file = existing_file(path)
    with tempfile.TemporaryDirectory() as folder:
        return _Reading(file, Path(folder)).program(relax, maximize)


class _Reading:
    """HiGHS reads a plain copy, since it goes by the suffix and knows only gzip."""

    def __init__(self, file: Path, folder: Path) -> None:
        self.file, self.copy = file, folder / "copy.mps"  # which has the lines of the file
        with self.copy.open("w", encoding="utf-8") as plain:
            plain.writelines(_texts(file))
        self.audit: mps.Audit | None = None
        self.rewriting: Rewriting | None = None
        self.for_highs, self.complaints = self.copy, list[str]()
        with self.copy.open(encoding="utf-8") as lines:
            first = next((line.split()[0] for line in lines if line.strip() and line[0] != "*"), "")
            lines.seek(0)
            if first.upper() not in mps.OPENINGS:
                self.rewriting, self.for_highs = Rewriting(file, lines.read()), folder / "read.lp"
                self.copy = self.for_highs
                self.for_highs.write_text(self.rewriting.text, "utf-8")
                return
            self.audit = mps.Audit(file, lines)
            if not self.audit.suits_highs:
                lines.seek(0)
                self.for_highs = folder / "read.mps"
                self.for_highs.write_text("".join(self.audit.for_highs(list(lines))), "utf-8")

    def program(self, relax: bool, maximize: bool | None) -> ProgramFile:
        model = self._model()
        lp, names = model.lp_, [as_written(name) for name in model.lp_.col_names_]
        if not lp.num_col_:
            raise InputError(f"{self.file} holds no variables.")
        matrix, hessian = self._matrices(model)
        cost, lower, upper = map(np.array, (lp.col_cost_, lp.col_lower_, lp.col_upper_))
        notes = self._relaxed(lp.integrality_, names, (lower, upper), relax)
        is_alone = np.diff(matrix.indptr) + np.diff(hessian.indptr) == 0
        idle = np.flatnonzero(is_alone & (cost == 0))
        if idle.size and lp.num_row_:
            notes.append(
                f"{idle.size} variable(s) are in no row and have no cost, such as "
                f"{names[idle[0]]!r}. Check the spelling."
            )
        for at in np.flatnonzero(lower > upper)[:1]:
            cause = f"{names[at]!r} must be at least {lower[at]:g} and at most {upper[at]:g}."
            hint = " A lower bound is 0 unless another is given." if lower[at] == 0 else ""
            raise self._error(cause + hint, names[at])
        for name in () if self.audit else names:
            if name.count("(") != name.count(")"):
                raise self._error(f"{name!r} would be a variable. Multiply brackets out.", name)
        if self.audit and self.audit.costs[1:]:
            notes.append(
                f"The objective is {self.audit.costs[0]!r}; other rows of type N are left out."
            )
        limits, row_names = (np.array(lp.row_lower_), np.array(lp.row_upper_)), list(lp.row_names_)
        if self.rewriting:
            row_names = self.rewriting.restore_rows(row_names, *limits)
            notes += self.rewriting.notes
        if maximize is None:
            maximize = self.audit.maximises if self.audit else lp.sense_.name == "kMaximize"
        if maximize is None and self.audit and self.audit.is_by_glpk:
            notes.append(NO_SENSE)
        return ProgramFile(
            matrix,
            limits,
            (lower, upper),
            cost,
            hessian,
            lp.offset_,
            bool(maximize),
            row_names,
            names,
            notes,
        )

    def _model(self) -> Any:
        highs, log = _highs(), []
        highs.cbLogging.subscribe(lambda event: log.append(event.message))
        with blamed_on(self.file):
            status = highs.readModel(str(self.for_highs))
        found = (re.match(r"(?:WARNING|ERROR): *(.*\S)", message, re.DOTALL) for message in log)
        self.complaints = [as_written(match[1]) for match in found if match]
        has_blanks = any("with spaces" in complaint for complaint in self.complaints)
        serious = [complaint for complaint in self.complaints if not HARMLESS.search(complaint)]
        if (
            serious
            and has_blanks
            and (odd := re.search('Line "(.*?)" of (?!ROWS)', self.complaints[0]))
        ):
            raise self._error(
                f"{odd[1]!r} has an unknown name, or too many fields.", *odd[1].split()
            )
        if serious or status.name == "kError":
            raise self._refusal(serious[0] if serious else "HiGHS cannot read it")
        if self.audit and self.audit.doubts[has_blanks]:
            raise line_error(self.file, *min(self.audit.doubts[has_blanks]))
        with self.copy.open(encoding="utf-8") as lines:
            for doubt in mps.fortran_numbers(lines) if has_blanks else ():
                raise line_error(self.file, *doubt)
        model = highs.getModel()
        found_names = set(model.lp_.col_names_)
        for name, line in self.audit.columns.items() if self.audit and not has_blanks else ():
            if name not in found_names:
                raise line_error(
                    self.file, line, f"{name!r} would be read as a heading. Rename it."
                )
        return model

    def _refusal(self, complaint: str) -> InputError:
        cause = complaint.partition("\n")[0].replace(str(self.for_highs), "it")
        cause = re.sub(": ignored| by HiGHS", "", cause).replace("is ignored", "cannot be read")
        if "must start with a section keyword" in complaint:
            complaint = re.sub("= help: .*", f"= help: {OPENING}", complaint)
        if place := re.search(r"--> .*:(\d+):\d+", complaint):
            remedy = "".join(f" ({text})" for text in re.findall("= help: (.*)", complaint))
            return line_error(self.file, int(place[1]), f"{cause}{remedy}.")
        return self._error(
            f"{cause}.",
            *" ".join(re.findall('"(.*?)"', cause) + re.findall(r"\((\S+)\)", cause)).split(),
        )

    def _error(self, cause: str, *names: str) -> InputError:
        """On the last line that has all these names, as a second mention is the usual fault."""
        with self.copy.open(encoding="utf-8") as lines:
            split = str.split if self.audit else re.compile(r"[-+<>=:*^\[\]\s]+").split
            found = [
                at
                for at, line in enumerate(lines, 1)
                if names and {*names} <= {*map(as_written, split(line))}
            ]
        return (
            line_error(self.file, found[-1], cause)
            if found
            else InputError(f"{self.file}: {cause}")
        )

    def _relaxed(
        self, kinds: list[Any], names: list[str], bounds: tuple[Vector, Vector], relax: bool
    ) -> list[str]:
        special = [at for at, kind in enumerate(kinds) if kind.name != "kContinuous"]
        semi = [at for at in special if kinds[at].name.startswith("kSemi")]
        what = f"{len(special)} integer{' or semi-continuous' * bool(semi)} variable(s)"
        if special and not relax:
            raise self._error(
                f"{names[special[0]]!r} is one of {what}, and only real ones can be modelled. "
                "To solve the relaxation, set problem.relax=true.",
                names[special[0]],
            )
        lower, upper = bounds
        lower[semi], upper[semi] = np.minimum(lower[semi], 0), np.maximum(upper[semi], 0)
        return [f"This is the relaxation: {what} may take real values."] if special else []

    def _matrices(self, model: Any) -> list[Matrix]:
        """With the entries that HiGHS drops, which it reads from a copy that magnifies them."""
        kept = _matrices_of(model)
        if not any(DROPPED in complaint for complaint in self.complaints):
            return kept
        copy = self.for_highs.with_stem("magnified")
        with self.for_highs.open(encoding="utf-8") as lines, copy.open("w", encoding="utf-8") as to:
            to.writelines(_NUMBER.sub(_magnified, line) for line in lines)
        highs = _highs(infinite_bound=np.inf)  # tiny bounds are magnified too
        highs.readModel(str(copy))
        return [
            scipy.sparse.csc_array(own + (every - every * (own != 0)) / 10.0**MAGNIFICATION)
            for own, every in zip(kept, _matrices_of(highs.getModel()), strict=True)
        ]


def _highs(**options: float) -> Any:
    import highspy  # late, since it cannot share a process with OR-Tools

    highs = highspy.Highs()
    for option, value in (_OPTIONS | options).items():
        highs.setOptionValue(option, value)
    return highs


def _magnified(number: re.Match[str]) -> str:
    """It takes the same room, as the fixed format needs."""
    text = number[0].lower().replace("d", "e")
    if not 0 < float(text) <= LEAST_ENTRY:
        return number[0]
    _, digits, exponent = Decimal(text).as_tuple()
    return f"{''.join(map(str, digits))}e{int(exponent) + MAGNIFICATION}".ljust(len(text))


def _texts(file: Path) -> Iterator[str]:
    surplus = 0
    for chunk in text_chunks(file):
        idle = len(_IDLE_LINE.findall(chunk.text))
        surplus += idle - 10 * (chunk.text.count("\n") - idle)
        if surplus > MOST_IDLE_LINES:
            raise InputError(
                f"{file} is nearly all comments and empty lines, more than the limit of "
                f"{MOST_IDLE_LINES:,} of them. Remove them."
            )
        yield chunk.text


def _matrices_of(model: Any) -> list[Matrix]:
    """That of the rows, and the Hessian."""
    height, width = model.lp_.num_row_, model.lp_.num_col_
    half = _matrix(model.hessian_, width, width)
    return [
        _matrix(model.lp_.a_matrix_, height, width),
        (half + scipy.sparse.tril(half, -1).T).tocsc(),
    ]


def _matrix(stored: Any, height: int, width: int) -> Matrix:
    if not len(stored.value_):
        return scipy.sparse.csc_array((height, width))
    matrix = scipy.sparse.csc_array((stored.value_, stored.index_, stored.start_), (height, width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
