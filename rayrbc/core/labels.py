"""Users' labels in figures and in LaTeX: mathematics between dollar signs, and all else as text."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator

# Pandoc's rule, under which prices are text: no space inside either sign, and no digit after.
_FORMULA = re.compile(r"(?<!\\)\$(?! )((?:\\.|[^$\\])+)(?<! )\$(?!\d)")
_IN_TEXT = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these two would belong to the `\\` before them
    "*": "{*}",
    "–": "--",
}
# pdfLaTeX knows Latin letters with their accents, but not these.
_SYMBOLS = {"−": "-", "‖": r"\|", "′": "'"} | {
    sign: f"\\{name} "
    for sign, name in re.findall(
        r"(\S)(\w+)",
        "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ιiota κkappa λlambda "
        "μmu νnu ξxi πpi ρrho σsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma ΔDelta "
        "ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΦPhi ΨPsi ΩOmega ℓell ×times ±pm ·cdot ≤le ≥ge ≠ne "
        "≈approx ∞infty ∇nabla ∂partial ∈in →to √surd ⟨langle ⟩rangle",
    )
}
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def for_matplotlib(label: str, width: int | None = None) -> str:
    """With lines of about `width` characters, which never break inside a formula."""
    words = [""]
    for piece, is_formula in _pieces(label):
        first, *rest = [f"${piece}$"] if is_formula else piece.replace("$", r"\$").split(" ")
        words[-1:] = [words[-1] + first, *rest]
    lines = [words[0]]
    for word in words[1:]:
        if width and length(f"{lines[-1]} {word}") > width:
            lines.append(word)
        else:
            lines[-1] += f" {word}"
    text = "\n".join(lines)
    return f"\u200b{text}" if text.startswith("_") else text  # which a legend would leave out


def length(label: str) -> int:
    """About how many characters wide it is drawn."""
    return sum(
        len(re.sub(r"[\\{}^_ ]", "", re.sub(r"\\[a-zA-Z]+", "x", piece)) if is_formula else piece)
        for piece, is_formula in _pieces(label)
    )


def for_latex(label: str) -> str:
    """For a table's cell."""
    return "".join(
        f"${_formula(piece)}$" if is_formula else _text(piece)
        for piece, is_formula in _pieces(label)
    )


def _pieces(label: str) -> Iterator[tuple[str, bool]]:
    label, end = "".join(sign if sign.isprintable() else " " for sign in label), 0
    for match in _FORMULA.finditer(label):
        if _can_be_drawn(match[0]):
            yield label[end : match.start()].replace(r"\$", "$"), False
            yield match[1], True
            end = match.end()
    yield label[end:].replace(r"\$", "$"), False


@functools.cache
def _can_be_drawn(formula: str) -> bool:
    """This also keeps TeX's other commands, such as `\\input`, out of a table."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(formula)
    except (ValueError, RecursionError):
        return False
    return True


def _text(text: str) -> str:
    runs = itertools.groupby(text, lambda sign: sign in _SYMBOLS or bool(_script(sign)))
    return "".join(
        f"${_formula(''.join(run))}$" if are_symbols else "".join(_IN_TEXT.get(s, s) for s in run)
        for are_symbols, run in runs
    )


def _formula(formula: str) -> str:
    written = ""
    for script, run in itertools.groupby(re.sub(r"(?<!\\)([&%#])", r"\\\1", formula), _script):
        signs = "".join(run)
        signs = unicodedata.normalize("NFKC", signs) if script else signs
        spelled = "".join(_SYMBOLS.get(sign, sign) for sign in signs)
        written += f"{script}{{{spelled}}}" if script else spelled
    return written.strip()


def _script(sign: str) -> str:
    """`^` for a superscript, and `_` for a subscript."""
    return _SCRIPTS.get(unicodedata.decomposition(sign).partition(" ")[0], "")
