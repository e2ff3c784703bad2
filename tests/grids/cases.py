"""A small feeder with shunts, line charging and ratings, and a YAML case on top of it."""

MATPOWER = """function mpc = village
%VILLAGE  Five buses; loads in kW and impedances in ohms.
mpc.version = '2';
mpc.baseMVA = 20/2;
mpc.bus = [
	10	1	400	150	0	0	1	1	0	10	1	1.1	0.9;
	7	3	50	10	0	0	1	1	0	10	1	1.02	1.02;
	12	1	600	200	0.05	0.3	1	1	0	10	1	1.1	0.9;
	3	1	-200	0	0	0	1	1	0	10	1	1.1	0.9;
	20	2	300	100	0	0	1	1	0	10	1	1.1	0.9;
];
mpc.gen = [
	7	0	0	10	-10	1	100	1	10	-10;
	20	0	0	10	-10	1	100	0	10	0;
];
mpc.branch = [
	7	10	0.8	0.6	0.002	0	0	0	1	0	1	-360	360;
	12	10	1.5	1.1	0.004	5	0	0	0	0	1	-360	360;
	10	3	1.2	0.7	0	0	0	0	0	0	1	-360	360;
	12	20	2.0	1.0	0	0	0	0	0	0	1	-360	360;
	3	20	2.0	2.0	0	0	0	0	0	0	0	-360	360;
];
mpc.gencost = [
	2	0	0	3	4	30	5;
	1	0	0	1	0	0	0;
];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
ohms = mpc.bus(1, BASE_KV)^2 / mpc.baseMVA;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""

YAML = """feeder: village.m
periods: 2
hours: 0.5
load_profile: [1, 0.6]
substation: {price: [50, 20], quadratic: 1}
ratings: {20-12: 0.5}
aggregators:
  garage:
    loads:
      - {bus: 20, upper: 0.6, energy: 0.2, reactive_ratio: 0.2}
  farm:
    loads:
      - {bus: [3, 10], lower: 0.1, upper: 1, discomfort: 100, preferred: 0.5}
    generators:
      - {bus: 3, available: [0.4, 0], reactive_ratios: [-0.25, 0.25], price: 5}
"""


def replaced(text, changes):
    for old, new in changes.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return text


def appended(statements):
    return {"/ 1e3;\n": f"/ 1e3;\n{statements}\n"}


def village(folder, changes=None):
    (folder / "village.m").write_text(replaced(MATPOWER, changes or {}), encoding="utf-8")
    return folder / "village.m"


def flexible_village(folder, changes=None):
    village(folder)
    (folder / "village.yaml").write_text(replaced(YAML, changes or {}), encoding="utf-8")
    return folder / "village.yaml"
