"""What a report makes of its runs: labels, tables, notes and the best settings."""

import csv
import io
import itertools
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import rayrbc
from rayrbc.app.report import figures
from rayrbc.app.report.curves import charts
from rayrbc.app.report.gaps import gaps
from rayrbc.app.report.outline import Column, Outline, Plot, Tuning
from rayrbc.app.report.page import write_report
from rayrbc.app.report.rounding import rounded
from rayrbc.app.report.section import Section, Trace
from rayrbc.app.report.tables import Table
from rayrbc.app.report.tuning import tuned
from rayrbc.core.curves import plot_history
from rayrbc.core.errors import InputError
from rayrbc.core.labels import for_latex, for_matplotlib
from tests.app.helpers import GAME

IN_LATEX = {
    "cost in $ or $": r"cost in \$ or \$",
    "$5 to $10": r"\$5 to \$10",
    "_x & 50% #1": r"\_x \& 50\% \#1",
    r"\$x\$": r"\$x\$",
    "$x^$": r"\$x\textasciicircum{}\$",
    r"$\input{a}$": r"\$\textbackslash{}input\{a\}\$",
    "[a]\n\x00<b>": r"{[}a]  \textless{}b\textgreater{}",
    "=1+1": "=1+1",
    r"$\|x_k\|^2$ at $1": r"$\|x_k\|^2$ at \$1",
    "$a & γ$": r"$a \& \gamma$",
    "γ = 10⁻⁶, ‖x₀‖": r"$\gamma$ = 10$^{-6}$, $\|$x$_{0}\|$",
}


def run(curve="a", setting="", seed=0, status="converged", **columns):
    history = {"residual": [1.0, 1e-9]} | columns
    history = {name: np.array(values, dtype=float) for name, values in history.items()}
    passes = np.arange(len(history["residual"]), dtype=float)
    history = {"passes": passes, "seconds": passes / 10} | history
    settings = {"seed": str(seed), "algorithm.step": setting.removeprefix("step=")}
    return Trace("", curve, status, settings, history, setting=setting)


def section(traces, **fields):
    return Section(Outline("", fields.pop("plots", [Plot()]), **fields), traces)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.parametrize("label", IN_LATEX)
def test_only_a_formula_is_mathematics_in_latex(label):
    assert for_latex(label) == IN_LATEX[label]


def test_a_long_label_is_not_broken_inside_a_formula():
    assert for_matplotlib("one two $a + b + c$ three", 6) == "one\ntwo\n$a + b + c$\nthree"


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A report whose curves have those labels, under settings that would garble them."""
    folder = tmp_path_factory.mktemp("report")
    plots = [Plot(x="seconds", label="cost in $ or $", x_label="_x in 50%")]
    with pyplot.rc_context({"svg.fonttype": "none", "text.usetex": True}):
        write_report("", [section([run(label) for label in IN_LATEX], plots=plots)], folder)
    return folder


def test_a_figure_shows_the_users_text_as_it_is(awkward):
    svg = ElementTree.parse(awkward / "figures" / "residual-seconds.svg")
    texts = {"".join(text.itertext()).strip("\u200b") for text in svg.iterfind(".//{*}text")}
    assert texts >= {"cost in $ or $", "_x in 50%", "$5 to $10", "_x & 50% #1", "$x$", "$x^$"}
    assert not any(r"\|" in text for text in texts)
    assert b"/Type3" not in (awkward / "figures" / "residual-seconds.pdf").read_bytes()


def test_a_label_is_no_formula_to_a_spreadsheet(awkward):
    assert "'=1+1" in [row["curve"] for row in rows_of((awkward / "table.csv").read_text())]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
def test_a_table_compiles(awkward):
    paper = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\stop"
    done = subprocess.run(["pdflatex", "-halt-on-error", paper], cwd=awkward, capture_output=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("value", "deviation", "text"),
    [
        (1250.4, None, "1,250"),
        (45, None, "45"),
        (0.93, 0.0042, "0.930 ± 0.004"),
        (-2.5e-7, None, "−2.50 × 10⁻⁷"),
        (9.999e-5, 2e-5, "(1.00 ± 0.20) × 10⁻⁴"),
        (0, None, "0"),
        (np.inf, None, "–"),
    ],
)
def test_numbers_are_rounded_to_their_digits(value, deviation, text):
    assert rounded(value, 3, deviation) == text


def test_a_table_takes_any_column_at_the_end_or_at_a_target():
    runs = [run(residual=[1, 1, 1], hits=hits) for hits in ([0, 0.9, 0.5], [0, 0.1, 0.9])]
    rising = Column("passes", "hits >= 0.9")
    columns = [Column("hits", statistic="mean"), rising, replace(rising, statistic="count")]
    table = Table(section([*runs, run("b"), run("c", hits=[0, 0])], table=columns))
    assert [[cell.text for cell in row.cells] for row in table.panels[""]] == [
        ["0.700 ± 0.283", "1.50", "2 of 2"],
        ["n/a", "n/a", "n/a"],
        ["0", "–", "0 of 1"],
    ]
    first = rows_of(table.as_csv())[0]
    assert float(first["sd of hits at the end"]) == pytest.approx(0.4 / 2**0.5)
    assert first["median passes until hits >= 0.9"] == "1.5"


def test_a_setting_from_a_search_has_all_its_digits_in_the_csv_alone():
    table = Table(section([run(setting="step=0.16051911333587626")]))
    assert "& step=0.1605 &" in table.as_latex()
    assert rows_of(table.as_csv())[0]["setting"] == "step=0.16051911333587626"


def test_runs_without_work_are_drawn_by_passes_and_named():
    mixed = section([run("new", work=[0, 7]), run("old"), run("old", work=[np.nan, 3])])
    chart, _ = charts(mixed.panels[""], Plot())
    assert [band.x[-1] for band in chart.bands.values()] == [7, 1]
    assert [chart.legend(label) for label in chart.bands] == ["new", "old (by passes)"]
    assert "2 of 2 runs of “old”" in next(gaps(mixed))
    chart, _ = charts(section([run("old")]).panels[""], Plot())
    assert (chart.plot.x_label, chart.legend("old")) == ("passes", "old")


def test_a_report_says_which_runs_lack_a_column():
    scored_at_the_end = replace(run("b"), figures={"hits": 0.5})
    runs = [run(hits=[0, 1]), run(hits=[np.nan, np.nan]), scored_at_the_end]
    plotted, mistyped = gaps(section(runs, plots=[Plot("hits", "passes"), Plot("hitz", "passes")]))
    assert "1 of 2 runs of “a” and 1 of 1 runs of “b”" in plotted
    assert "Did you mean 'hits'?" in mistyped
    [tabulated] = gaps(section(runs, plots=[], table=[Column("hits")]))
    assert "“b”" not in tabulated


def test_values_below_zero_get_a_linear_axis_unless_they_are_rounding():
    for gap, scale, end in (([-1, -3], "linear", -3), ([1, 1e-3, -1e-16], "log", 1e-3)):
        chart, _ = charts(section([run(residual=np.abs(gap), gap=gap)]).panels[""], Plot("gap"))
        assert (chart.plot.scale, chart.bands["a"].mean[-1]) == (scale, pytest.approx(end))


def test_long_counts_do_not_overlap_on_a_papers_axis():
    [chart] = charts(section([run(seconds=[0, 16700])]).panels[""], Plot(x="seconds"))
    with figures._style(figures.FOR_A_PAPER):
        (figure := figures._figure([chart], ["a"], 3.4, 2.3)).draw_without_rendering()
        boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert all(left.x1 + 3 < right.x0 for left, right in itertools.pairwise(boxes))


def test_a_run_that_has_not_ended_does_not_pass_for_a_result():
    early = section([run(), run("b", status="running")], plots=[])
    assert "1 of 1 runs of “b” have not ended" in next(gaps(early))
    assert "& 1 running" in Table(early).as_latex()


def grid(scores, **ends):
    """For each step, its runs on the seeds 100 and 0 need that much work."""
    return [
        run("a", f"step={step}", seed, work=[0, work], **(ends.get(f"at{step}", {})))
        for step, works in scores.items()
        for seed, work in zip((100, 0), works, strict=False)
    ]


def shown(runs, **tuning):
    kept, _, notes = tuned(section(runs, tuning=Tuning([100], **tuning)))
    return [(trace.setting, trace.seed) for trace in kept.traces], " ".join(notes)


def test_the_seeds_that_are_shown_have_no_say_in_the_choice():
    runs = grid({1: (9, 1), 2: (5, 50), 10: (7, 2)})
    assert shown(runs) == ([("step=2", "0")], "")
    kept, notes = shown(runs, by="work", best="highest")
    assert kept == [("step=1", "0")]
    assert "algorithm.step, 1, is at an end of its grid" in notes


def test_a_setting_that_diverges_or_falls_short_is_not_the_best():
    scores, short, nearer = {1: (1, 1), 2: (5, 5)}, {"residual": [1, 0.5]}, {"residual": [1, 0.1]}
    assert shown(grid(scores, at1=short))[0] == [("step=2", "0")]
    assert shown(grid(scores, at1={"status": "diverged"}), by="work")[0] == [("step=2", "0")]
    kept, notes = shown(grid(scores, at1=short, at2=nearer))
    assert kept == [("step=2", "0")]
    assert "fell short" in notes


def test_keeping_the_lowest_accuracy_has_a_note():
    runs = grid({1: (1, 1), 2: (1, 1)}, at1={"hits": [0.1, 0.9]}, at2={"hits": [0.1, 0.2]})
    assert "hits rises in its runs" in shown(runs, by="hits")[1]
    assert shown(runs, by="hits", best="highest") == ([("step=1", "0")], "")
    assert not shown(runs, by="residual")[1]


def test_a_better_setting_without_runs_to_show_is_named():
    kept, notes = shown(grid({1: (1,), 2: (5, 5)}))
    assert kept == [("step=2", "0")]
    assert "step=1 is better" in notes


def test_a_grid_that_is_not_tuned_has_a_curve_for_each_setting():
    runs = [run("b"), *grid({10: (1, 1), 2: (1, 1)})]
    assert tuned(section(runs, curves=["a", "b"])).section.labels == [
        "a, step=2",
        "a, step=10",
        "b",
    ]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tuning.seeds": 3}, "lists the seeds"),
        ({"tuning.by": "work"}, "lists the seeds"),
        ({"tuning": {"seeds": [1], "untill": "tol"}}, "Did you mean 'until'?"),
        ({"table": [{"until": "hits = 1"}]}, "a condition such as"),
        ({"table": "work"}, "is a list"),
        ({"formats": ["eps"]}, "Unknown format"),
        ({"inches": [3000, 2]}, "from 1 to 30"),
        ({"y_range": [0, 1]}, "above 0 on a logarithmic axis"),
        ({"y": 3}, "is no name"),
    ],
)
def test_a_bad_key_of_a_report_is_named(given, message):
    with pytest.raises(InputError, match=message):
        Outline("", []).changed({f"report.{key}": value for key, value in given.items()})


def test_the_report_of_a_sweep_keeps_each_methods_best_step(tracked, command, store, experiment):
    Path("named.py").write_text("def size(solution): return {'|x|': abs(solution['x']).max()}")
    words = ("algorithm=rcfa", "algorithm.step=1e-4,0.1", "seed=0,7", "stop.max_passes=3")
    assert tracked("-m", *GAME, *words, "metrics=named.size", "sweep.parallel=1").code == 0
    report = ("report", experiment, f"tracking.uri={store.uri}", "output=page", "report.formats=[]")
    table = "report.table=['|x|',setup_seconds]"
    outcome = command(*report, "report.tuning.seeds=[7]", "report.tuning.by=residual", table)
    assert outcome.code == 0, outcome
    [row] = rows_of(Path("page/table.csv").read_text())
    game = rayrbc.problems.minimax(40, blocks=8)
    alone = rayrbc.solve(game, rayrbc.methods.RCFA(step=0.1), max_passes=3)
    assert (row["curve"], row["setting"], row["runs"]) == ("rcfa", "step=0.1", "1")
    assert float(row["median |x| at the end"]) == pytest.approx(abs(alone.x).max())
    assert float(row["median setup_seconds at the end"]) > 0
    assert "The runs have 0, 7" in command(*report, "report.tuning.seeds=[0,7]").err


@pytest.mark.parametrize("residual", [[0, 0], [np.nan, np.inf], [1, 1e300]])
def test_a_history_with_nothing_to_draw_still_has_a_plot(residual):
    axes, history = Figure().subplots(), {"passes": np.arange(2), "residual": np.array(residual)}
    plot_history(history, "residual", None, "", axes).savefig(io.BytesIO())
    assert axes.get_xlabel() == "passes"


def test_a_result_plots_its_history():
    game = rayrbc.problems.minimax(20, blocks=4)
    first, second = (rayrbc.solve(game, name, max_passes=5) for name in ("rcog", "arcog"))
    figure = first.plot()
    [axes] = figure.axes
    assert second.plot(label="_$ or $", ax=axes) is figure
    figure.savefig(io.BytesIO())
    pyplot.close(figure)
    for line, result in zip(axes.lines, (first, second), strict=True):
        drawn = result.history["work"], result.history["residual"]
        np.testing.assert_array_equal(line.get_data(), drawn)
    assert (axes.get_yscale(), len(axes.get_legend().texts)) == ("log", 2)
    with pytest.raises(InputError, match="Did you mean 'residual'"):
        first.plot("residaul")
