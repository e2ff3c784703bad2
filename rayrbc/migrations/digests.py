"""The digests of format 1, which covered the public attributes that our classes had then."""

import copy
import dis
import inspect
import types
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.fingerprint import (
    contents_of,
    fingerprint,
    is_ours,
    public_attributes,
    settings_of,
    stored_name,
)
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.federated.holdings import Holdings
from rayrbc.migrations.equations import released_tuning
from rayrbc.pieces.operators.splittings import Splitting
from rayrbc.problems.reporting.linear import Scores

_TUNING = "cocoercivity=tuning.cocoercivity lipschitz=tuning.lipschitz step=tuning.step"
# For each class, its attributes in format 1; `old=new` says where one is found today.
_ATTRIBUTES_OF = {
    "Affine": "dimension held matrix offset",
    "Symmetrised": "dimension held matrix offset way_back",
    "Function FixedPoint": "cocoercivity dimension lipschitz partial whole",
    "BackwardForward DouglasRachford ForwardBackwardForward": (
        f"{_TUNING} dimension operator prox"
    ),
    "ForwardBackward": f"{_TUNING} dimension needs_all_rows operator prox",
    "ThreeOperator": f"{_TUNING} dimension operator prox second",
    "Equation": "blocks identity=definition origin partition",
    "_FileRows": "bytes opening path shape",
    "_WorstCaseLoss": "dimension features signed versions",
    # Proximal maps and blocks
    "Box ElasticNet L1 NonNegative SquaredL2 Zero _Separable": "dimension terms",
    "GroupL2 Product": "dimension maps partition",
    "Ball": "center dimension radius",
    "HalfSpace": "bound dimension normal",
    "Partition": "bounds dimension",
    # Composite problems
    "Composite": "blocks columns form kernel loss origin partition penalty shape terms",
    "Restoration": "blocks columns form kernel loss origin partition penalty pictures shape terms",
    "Factorisation": "blocks counts origin",
    "Stored": "entries matrix shape sparse",
    "Convolution": "entries lines pixels psf rows shape span stride width",
    "Projections": "angles bins entries shape size span",
    "LeastSquares": "length resolution smoothness targets",
    "Logistic": "length smoothness targets weight",
    "Poisson ReverseKL WeightedPoisson": "anchor length offset resolution targets total",
    # Federated problems
    "Federated": "blocks clients convener=handshake movable",
    "SamplesOfClients": "blocks convener=handshake holdings movable",
    "FilesOfClients": "blocks convener=handshake files model sizes target",
    "Federation": "dimension prox scores weights",
    "FileHandshake": "model test",
    "Model": "classifies intercept l1 l2 normalize",
    # Linear constraints
    "LinearlyConstrained _Consensus _ModelFitting": "answer_size blocks costs matrix partition rhs",
    "Costs": "l1 l2 linear lower maps smooth upper",
    # Grids
    "Grid": "blocks ledger=public participants",
    "GridView": (
        "cost_unit feeder fixed_cost loads power_unit price_unit rhs shape unlimited usual_prices"
    ),
    "Participant": "constant coupling curvature feasible linear name rows units",
    "ConicSet": "names parts shapes sides",
    "Feeder": (
        "base charging=leaders.shunt.imag conductance load numbers parents rating=leaders.rating "
        "reactance=leaders.impedance.imag reactive_load resistance=leaders.impedance.real "
        "substations=supplies susceptance voltage_limits"
    ),
    "Supplies": "active_limits buses fixed_cost=total_fixed_cost price quadratic reactive_limits",
}
_ATTRIBUTES = {kind: held for kinds, held in _ATTRIBUTES_OF.items() for kind in kinds.split()}
_CLASS_NAMES = {
    "FileHandshake": "Survey",
    "Federation": "Charter",
    "GridView": "GridLedger",
    "Supplies": "Substations",
}
_LOSS_NAMES = "SquaredLoss", "LogisticLoss"  # of federated models, by whether they classify
_DECLARED = ("lipschitz", "cocoercivity")  # which users may set on our objects
_HINTS = ("work", "default_passes", "notes")  # attributes that did not count


def format_1_digest(subject: object) -> str:
    return fingerprint(subject, _parts)


def _parts(subject: Any) -> list[Any]:
    if scipy.sparse.issparse(subject):
        return [getattr(subject, name, None) for name in ("shape", "data", "indices", "indptr")]
    if isinstance(subject, types.FunctionType):
        return [subject.__name__, *_held_by(subject)]
    if isinstance(subject, Holdings):
        return [*subject[:-1], _LOSS_NAMES[bool(subject.classes)]]
    if (contents := contents_of(subject)) is not None:
        return contents
    if isinstance(subject, Scores):
        loss = _LOSS_NAMES[bool(getattr(subject.outcome, "labels", ()))]
        held = {"features": subject.features, "loss": loss, "targets": subject.targets}
        return ["Scores", *settings_of(subject, held)]
    if isinstance(subject, Splitting):
        subject = subject.replaced(tuning=released_tuning(subject))
    if isinstance(subject, Equation) and subject.may_symmetrise:
        subject = copy.copy(subject)
        subject.definition = (subject.operator, None, None)
    kind = stored_name(type(subject))
    released = _CLASS_NAMES.get(kind, kind) if is_ours(subject) else kind
    return [released, *settings_of(subject, _attributes(subject))]


def _attributes(subject: Any) -> dict[str, Any]:
    held = {name: v for name, v in public_attributes(subject).items() if name not in _HINTS}
    ours = [kind for kind in type(subject).__mro__ if kind.__module__.startswith("rayrbc.")]
    listed = next((_ATTRIBUTES[k] for k in map(stored_name, ours) if k in _ATTRIBUTES), None)
    if listed is None:
        return held
    users = _DECLARED if is_ours(subject) else held.keys() - _set_by(ours)
    paths = {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in listed.split()}
    return {name: held[name] for name in users if name in held} | {
        name: attrgetter(path)(subject)
        for name, path in paths.items()
        if name != path or name in vars(subject)  # a class's own attributes did not count
    }


def _set_by(classes: list[type]) -> set[str]:
    methods = (one for kind in classes for one in vars(kind).values() if inspect.isfunction(one))
    steps = (step for method in methods for step in dis.get_instructions(method))
    return {step.argval for step in steps if step.opname == "STORE_ATTR"}


def _held_by(function: types.FunctionType) -> list[object]:
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    held = [value for value in closure if not isinstance(value, list | dict)]
    if (function.__module__ or "").partition(".")[0] == "rayrbc":
        return held
    code = function.__code__
    named = (function.__globals__.get(name) for name in code.co_names)
    data = [v for v in named if isinstance(v, np.ndarray | float) or scipy.sparse.issparse(v)]
    numbers = [constant for constant in code.co_consts if isinstance(constant, int | float)]
    return [*held, *data, *numbers, code.co_names, function.__defaults__]
