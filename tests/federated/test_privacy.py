"""No cell leaves a client's shard as it is, but for the levels of a true category."""

import pickle
import socket
import traceback

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.core.arrays import Device
from rayrbc.engines import simulated
from rayrbc.engines.packing import unpack
from rayrbc.engines.team import ShardHost
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.linalg.sharded import mapped
from rayrbc.problems import federated_least_squares, federated_logistic

SECRET = "Zwi"  # every name has it
WARDS = ["east", "west", "icu"]


def name(number):
    return f"{SECRET}{''.join(chr(97 + int(digit)) for digit in str(number))} Keller"


def write(folder, rows=40, visits=1, order="patient,ward,dose,sick", last=""):
    random = np.random.default_rng(0)
    for client in range(3):
        lines = [order]
        for row in range(rows):
            cells = {
                "patient": name(1000 * client + row // visits),
                "ward": WARDS[row % 3],
                "dose": f"{random.normal():.3f}",
                "sick": str(row % 2),
                "record": str(77_123_000 + row),
            }
            lines.append(",".join(cells[column] for column in order.split(",")))
        (folder / f"{client}.csv").write_text("\n".join(lines) + "\n" + last * (client == 1))
    return folder


def chain(error):
    return [error, *chain(error.__cause__ or error.__context__)] if error else []


def handshake(problem, caplog):
    """All that one shard for each client sends, raises or logs, and the error if there is one."""
    shards = [problem.client_group(range(at, at + 1)) for at in range(problem.blocks)]
    sent, errors = [], []

    def call(question, arguments):
        answers = []
        for shard in shards:
            try:
                answers.append(getattr(shard, question)(*arguments))
            except Exception as error:
                errors.append(error)
                sent.extend(map(repr, chain(error)))
                sent.extend(traceback.format_exception(error))
        sent.append(pickle.dumps(answers).decode("latin-1"))
        if errors:
            raise errors[0]
        return answers

    try:
        call("load", (Device(),))
        sent.extend(problem.handshake.complete(ClientCalls(call)).notes)
    except InputError:
        assert errors, "the server refused what a client should have"
    return "".join(sent) + caplog.text, errors[0] if errors else None


@pytest.mark.parametrize(
    "files",
    [
        {},
        {"rows": 1},
        {"rows": 4},
        {"rows": 19},
        {"rows": 60, "visits": 4},
        {"rows": 300, "visits": 10},
        {"order": "sick,dose,patient"},
        {"order": "sick,dose,patient", "rows": 60, "visits": 4},
        {"order": "sick,dose,record"},
    ],
    ids=str,
)
def test_identifiers_are_refused_where_they_are(tmp_path, caplog, files):
    sent, error = handshake(federated_logistic(write(tmp_path, **files)), caplog)
    assert "0.csv" in str(error)
    assert "may be identifiers" in str(error)
    assert SECRET not in sent
    assert "77123" not in sent


@pytest.mark.parametrize(
    ("header", "person"),
    [
        ("who", f"{SECRET}{{}} Keller"),
        ("who", f'"KELLER, {SECRET}{{}}"'),
        ("who", f"{SECRET}{{}}@example.org"),
        ("who", f"{SECRET}{{}}-004711"),
        *((header, f"{SECRET}{{}}") for header in ("Patient", "patient_id", "First name")),
    ],
)
@pytest.mark.parametrize("persons", [1, 5])
def test_a_few_persons_with_many_visits_are_no_category(tmp_path, caplog, header, person, persons):
    visits = [f"{person.format('abcde'[at % persons])},{at / 8},{at % 2}\n" for at in range(200)]
    (tmp_path / "0.csv").write_text(f"{header},dose,sick\n" + "".join(visits))
    sent, error = handshake(federated_logistic(tmp_path), caplog)
    assert "may be identifiers" in str(error)
    assert SECRET not in sent


@pytest.mark.parametrize("stray", [name(1), f"please call {SECRET} at home"])
@pytest.mark.parametrize("last", ["{},1.5,east\n", "east,1.5,{}\n"])
def test_a_name_that_strayed_into_a_category_stays(tmp_path, caplog, stray, last):
    text = "ward,dose,next\n" + "".join(
        f"{WARDS[at % 3]},{at},{WARDS[at % 2]}\n" for at in range(40)
    )
    (tmp_path / "0.csv").write_text(text + last.format(stray))
    sent, error = handshake(federated_logistic(tmp_path), caplog)
    assert "1 different value(s) in 41 rows may be identifiers" in str(error)
    assert SECRET not in sent
    (tmp_path / "0.csv").write_text(text + last.format("New York"))
    (tmp_path / "1.csv").write_text(text + 2 * last.format("New York"))
    assert handshake(federated_logistic(tmp_path), caplog)[1] is None


@pytest.mark.parametrize(
    ("header", "levels"),
    [
        ("patient_type", ["inpatient", "day case"]),
        ("city", ["New York", "Boston", "Chicago"]),
        ("site_name", ["Site A", "Site B"]),
        ("patient", ["yes", "no"]),
    ],
)
def test_ordinary_categories_are_not_taken_for_persons(tmp_path, caplog, header, levels):
    rows = [f"{levels[at % len(levels)]},{['Not Spam', 'Junk Mail'][at > 9]}\n" for at in range(30)]
    (tmp_path / "0.csv").write_text(f"{header},kind\n" + "".join(rows))
    assert handshake(federated_logistic(tmp_path), caplog)[1] is None


def test_only_the_levels_of_a_true_category_travel(tmp_path, caplog):
    write(tmp_path, last=f"# {name(7)},east,1.5,0\n{name(8)},east,,1\n")
    sent, error = handshake(federated_logistic(tmp_path, drop="patient", missing="drop"), caplog)
    assert error is None
    assert SECRET not in sent
    assert all(ward in sent for ward in WARDS)
    assert "1.csv: 1 of 41 rows are left out" in sent


@pytest.mark.parametrize(
    "last",
    [
        f"east,{name(1)},1\n",
        f"east,1.5,{name(1)}\n",
        f"east,1.5,1,{name(1)}\n",
        f'"{name(1)},1.5,1\n',
        f"{name(1)}\n",
        "77123456,1.5,1\n",
        "east,77123.4.5,1\n",
    ],
)
@pytest.mark.parametrize("make", [federated_logistic, federated_least_squares])
def test_a_fault_is_named_by_its_place_alone(tmp_path, caplog, make, last):
    sent, error = handshake(make(write(tmp_path, order="ward,dose,sick", last=last)), caplog)
    assert "1.csv, line 42" in str(error)
    assert SECRET not in sent
    assert "77123" not in sent


@pytest.mark.parametrize(
    "content",
    [
        f"1 1:2 2:{SECRET}\n".encode(),
        f"%%MatrixMarket {SECRET}\n".encode(),
        f"%%MatrixMarket matrix array real general\n{SECRET}\n".encode(),
        f"{name(1)},{name(2)}\n".encode(),
        f"{name(1)},1.5,0\n{name(2)},2.5,1\n".encode(),
        f"x,y\n1,{name(1)}\n2,{name(1)}\n3,{name(1)}\n".encode(),
        b"\x93NUMPY\x01\x00\x10\x00{" + SECRET.encode() + b": 'a'}      \n",
    ],
    ids=range(7),
)
def test_files_of_other_kinds_leak_nothing_either(tmp_path, caplog, content):
    (tmp_path / "only").write_bytes(content)
    sent, error = handshake(federated_least_squares(tmp_path), caplog)
    assert "only" in str(error)
    assert SECRET not in sent


@pytest.mark.parametrize(
    ("options", "last", "said"),
    [
        ({}, "", "may be identifiers"),
        ({"drop": "patient"}, "east,,1\n", "site=1/patient=(withheld)/0.csv (part 8), line 10"),
        ({"drop": "patient"}, "", "site=1/patient=(withheld)/0.csv (part 1), line 2"),
    ],
)
def test_the_key_of_a_parts_folder_is_a_cell_too(tmp_path, caplog, options, last, said):
    rows = "".join(f"{WARDS[at % 3]},{at / 8},{at % 2}\n" for at in range(8))
    for person in range(8):
        (folder := tmp_path / "site=1" / f"patient={name(person)}").mkdir(parents=True)
        (folder / "0.csv").write_text("ward,dose,sick\n" + rows + last * (person == 7))
    sent, _ = handshake(federated_logistic([folder.parent], **options), caplog)
    assert said in sent
    assert SECRET not in sent


def test_a_small_client_may_have_the_categories_that_others_disclose(tmp_path, caplog):
    write(tmp_path, order="ward,dose,sick")
    (tmp_path / "3.csv").write_text("ward,dose,sick\nicu,1.5,0\nwest,2.5,1\n")
    assert handshake(federated_logistic(tmp_path), caplog)[1] is None


@pytest.mark.parametrize("categories", ["Patient", [0]])
def test_the_user_may_declare_a_category(tmp_path, categories):
    write(tmp_path, rows=60, visits=4, order="patient,dose,sick")
    parts = [path.read_text().split("\n", 1) for path in sorted(tmp_path.iterdir())]
    (pooled := tmp_path / ".pooled").write_text(parts[0][0] + "\n" + "".join(p[1] for p in parts))
    own, expected = (  # the duality gap goes by the square of the distance
        rayrbc.solve(
            federated_logistic(data, l2=0.1, categories=categories), engine="local", tol=1e-18
        )
        for data in (tmp_path, pooled)
    )
    assert_allclose(own.x, expected.x, atol=1e-8)


def test_on_ray_the_error_holds_no_name(tmp_path, capfd):
    write(tmp_path)
    with pytest.raises(InputError, match="may be identifiers") as raised:
        rayrbc.solve(federated_logistic(tmp_path), engine=Engine("ray", workers=2))
    assert SECRET not in "".join([*map(str, chain(raised.value)), *capfd.readouterr()])


def sent_in_a_run(monkeypatch, problem, **options):
    """The result, and the numbers that each worker sent. Each has one client."""
    sent, call = {}, ShardHost.call

    def recorded(host, action, arguments):
        def note(part):
            if isinstance(part, np.ndarray | float):
                sent.setdefault(host.shard.owned.start, []).append(np.array(part, float))

        mapped(note, answer := call(host, action, arguments))
        return answer

    monkeypatch.setattr(ShardHost, "call", recorded)
    return rayrbc.solve(problem, engine=Engine("simulated", problem.blocks), **options), sent


def holds(arrays, values):
    """Whether any number is one of the values, but for its sign."""
    numbers = np.sort(np.abs(np.concatenate([array.ravel() for array in arrays])))
    lows, highs = (numbers.searchsorted(np.abs(values) * (1 + by)) for by in (-1e-13, 1e-13))
    return bool(np.any(lows < highs))


def wide_clients(make, sizes=(5, 900, 900), width=200, placeholder=None, **terms):
    random = np.random.default_rng(0)
    weights, clients = random.normal(size=width) / 6, []
    for size in sizes:
        X = random.normal(size=(size, width))
        y = X @ weights + random.logistic(size=size)
        X[0, 0] = placeholder or X[0, 0]
        clients.append((X, y > 0 if make is federated_logistic else y))
    return make(clients, **terms), clients


@pytest.mark.parametrize("make", [federated_logistic, federated_least_squares])
@pytest.mark.parametrize(
    ("terms", "passes"),
    [({}, None), ({"l1": 1e-3, "intercept": True}, None), ({"l2": 1e-2}, 5), ({"l1": 9.0}, None)],
    ids=str,
)
def test_an_ordinary_run_sends_no_cell_target_or_gram_matrix(monkeypatch, make, terms, passes):
    problem, clients = wide_clients(make, **terms)
    result, sent = sent_in_a_run(monkeypatch, problem, max_passes=passes)
    assert result.converged or passes
    for number, (X, y) in enumerate(clients):
        assert max(array.size for array in sent[number]) <= X.shape[1] + 1
        assert not holds(sent[number], X)
        if make is federated_least_squares:  # at zero weights, a slope is a target over the count
            assert not holds(sent[number], np.r_[y, y / 1805])


def test_the_search_for_placeholders_sends_no_largest_cells(monkeypatch):
    problem, clients = wide_clients(federated_least_squares, (30, 30), 6, placeholder=1e12)
    result, sent = sent_in_a_run(monkeypatch, problem)
    assert result.converged
    assert not holds(sent[1], np.log(np.abs(clients[1][0])))


def test_a_slow_run_jumps_without_a_wide_hessian(monkeypatch):
    monkeypatch.setattr("rayrbc.methods.feddr.LONG_EPOCH", 0)
    problem, _ = wide_clients(federated_logistic, l2=1e-2)
    result, sent = sent_in_a_run(monkeypatch, problem)
    assert result.converged
    assert result.iterations == 5 < result.summary["rounds"] - 20
    assert max(array.size for array in sent[0]) == 200


def test_sums_give_a_lone_sample_away_as_the_manual_warns(monkeypatch):
    problem, clients = wide_clients(federated_least_squares, (1, 30), 6, intercept=True)
    _, sent = sent_in_a_run(monkeypatch, problem)
    assert holds(sent[0], clients[0][0])


def leaves(value):
    if isinstance(value, dict):
        value = [*value.values()]
    if isinstance(value, list | tuple | frozenset):
        return [leaf for part in value for leaf in leaves(part)]
    return [value]


@pytest.mark.parametrize("make", [federated_logistic, federated_least_squares])
@pytest.mark.parametrize(
    ("method", "mode"),
    [(None, "sync"), (None, "async"), ("acfeddr", "sync"), ("fedog", "sync"), ("fedavg", "sync")],
)
def test_a_site_sends_what_the_manual_lists_and_no_more(tmp_path, monkeypatch, make, method, mode):
    """The replies are taken from the wire, from loading to the judge and the checkpoint."""
    (folder := tmp_path / "sites").mkdir()
    write(folder, rows=53, last=f"{name(8)},east,,1\n")
    replies, answer = [], simulated.answer

    def overheard(host, request, whole):
        frames = answer(host, request, whole)
        if host.shard.owned.start == 1:
            replies.append(unpack([*map(bytearray, frames)])[0])
        return frames

    monkeypatch.setattr(simulated, "answer", overheard)
    problem = make(folder, l1=1e-3, intercept=True, drop="patient", missing="drop")
    options = {"engine": Engine("simulated", 3, mode=mode), "checkpoint": tmp_path / "run"}
    rayrbc.solve(problem, method, max_passes=40, **options)

    file, ([copy], *about_the_table) = folder / "1.csv", replies[:3]
    assert copy[:2] == (socket.gethostname(), file.stat().st_size)
    assert [len(bytes.fromhex(digest)) for digest in copy[2:]] == [16, 16]
    words = {leaf for leaf in leaves(about_the_table) if isinstance(leaf, str) and leaf}
    [note] = [word for word in words if word.startswith(f"{file}: 1 of 54 rows are left out")]
    places = {str(file), f"{file}, line 2, column 2 (ward)", "'sick', the last column"}
    assert words == {"ward", "dose", "sick", *WARDS, *places, note}
    assert SECRET not in note
    numbers = {leaf for leaf in leaves(about_the_table) if not isinstance(leaf, str)}
    assert numbers <= {None, 0, 1, 2, 3, 53}  # columns, labels, and the count of samples

    later = [leaf for leaf in leaves(replies[3:]) if not isinstance(leaf, type | slice | None)]
    state = {"steps", "anchors", "fades", "gaps", "rounds", "velocities", "x", "u", "residuals"}
    assert {leaf for leaf in later if isinstance(leaf, str)} <= state  # the method's own names
    arrays = [np.asarray(leaf) for leaf in later if not isinstance(leaf, str)]
    assert {array.dtype.kind for array in arrays} <= set("bif")
    assert max(length for array in arrays for length in array.shape) == 5  # the length of `x`
    doses = np.loadtxt(file, delimiter=",", skiprows=1, usecols=2, max_rows=53)
    doses = doses[doses != 0.25]  # which is also the logistic loss's curvature at zero
    assert not holds([array.astype(float) for array in arrays], doses)
