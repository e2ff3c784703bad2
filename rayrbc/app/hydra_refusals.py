"""What to say of the parts of Hydra that have no effect here."""

from rayrbc.core.errors import InputError

HONOURED = ("mode", "run.dir", "sweep.dir", "sweeper.params", "job.name")
PLUGINS = ("hydra/launcher", "hydra/sweeper")
INSTEAD = {
    "launcher": "Sweeps run on Ray already: see engine.address and sweep.parallel.",
    "sweeper": (
        "A sweep here runs every combination of its values. To keep the best, give a preset a "
        "`tuning`; for a search such as Optuna's, call rayrbc.solve_and_log from it."
    ),
    "sweep": "A run's folder is named after its settings, so that a sweep can be taken up again.",
    "searchpath": "Name each folder with --config-dir.",
}


def unsupported(key: str) -> InputError:
    heading = key.replace("/", ".").split(".")[1]
    known = ", ".join(f"hydra.{name}" for name in HONOURED)
    return InputError(f"{key} is not supported. {INSTEAD.get(heading, f'These are: {known}.')}")


def check_plugin(group: str, option: object) -> None:
    """Whether it is installed or not, since rayrbc launches the runs itself."""
    if group in PLUGINS and option != "basic":
        advice = INSTEAD[group.removeprefix("hydra/")]
        raise InputError(f"{group}={option} is not supported. {advice}")
