"""Given delays from the command."""

import json
from pathlib import Path

import rayrbc
from rayrbc import Engine, problems


def test_a_sweep_over_a_law_equals_the_runs_made_alone(untracked):
    game = "problem=minimax", "problem.dimension=16", "problem.blocks=4", "algorithm=rcfa"
    engine = "engine=simulated", "engine.mode=async", "engine.workers=4"
    laws = "engine.delays.law=pareto", "engine.delays.shape=1.2,3"
    assert untracked("-m", *game, *engine, *laws, "sweep.parallel=1", "output=out").code == 0
    found = [json.loads(file.read_text())["seconds"] for file in Path("out").glob("*/result.json")]

    def alone(shape):
        engine = Engine("simulated", 4, mode="async", delays={"law": "pareto", "shape": shape})
        return rayrbc.solve(problems.minimax(16, blocks=4), "rcfa", engine=engine).seconds

    assert sorted(found) == sorted(map(alone, (1.2, 3)))
