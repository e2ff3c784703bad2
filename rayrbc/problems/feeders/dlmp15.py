"""The 15-bus case of Staudigl and Jacquot (CaseTable 1 and §5.6), on Papavasiliou's network."""

import numpy as np

from rayrbc.problems.feeders.branches import Branches
from rayrbc.problems.feeders.network import Feeder
from rayrbc.problems.feeders.scenario import Aggregator, Generator, Load, Scenario
from rayrbc.problems.feeders.supplies import Supplies

# bus: parent, rating, and in thousandths the resistance, reactance and shunt susceptance
LINES = {
    1: (0, 2.0, 1.0, 120.0, 1.1),
    2: (1, 0.256, 88.3, 126.2, 2.8),
    3: (2, 0.256, 138.4, 197.8, 2.4),
    4: (3, 0.256, 19.1, 27.3, 0.4),
    5: (4, 0.256, 17.5, 25.1, 0.8),
    6: (5, 0.256, 48.2, 68.9, 0.6),
    7: (8, 0.256, 52.3, 74.7, 0.6),
    8: (3, 0.256, 40.7, 58.2, 1.2),
    9: (8, 0.256, 10.0, 14.3, 0.4),
    10: (9, 0.256, 24.1, 34.5, 0.4),
    11: (10, 0.256, 10.3, 14.8, 0.1),
    12: (0, 0.6, 1.0, 120.0, 0.1),
    13: (12, 0.204, 155.9, 111.9, 0.2),
    14: (13, 0.204, 95.3, 68.4, 0.1),
}
# bus: least and most power in the two periods, least energy, reactive ratio
LOADS = {
    1: ((0.593, 0.256), (1.566, 1.539), 2.213, 0.234),
    3: ((0.003, 0.011), (0.020, 0.035), 0.047, 0.418),
    4: ((0.015, 0.013), (0.027, 0.019), 0.033, 0.249),
    5: ((0.021, 0.024), (0.043, 0.053), 0.072, 0.251),
    6: ((0.017, 0.001), (0.032, 0.037), 0.039, 0.251),
    7: ((-0.233, -0.210), (-0.173, -0.115), -0.352, 0.0),
    8: ((0.021, 0.009), (0.040, 0.039), 0.049, 0.251),
    9: ((0.008, 0.002), (0.032, 0.028), 0.015, 0.620),
    10: ((0.004, 0.001), (0.024, 0.040), 0.013, 0.300),
    11: ((0.010, 0.010), (0.015, 0.024), 0.028, 0.250),
    12: ((0.243, 0.057), (0.642, 0.625), 0.895, 0.208),
    13: ((0.001, 0.000), (0.003, 0.003), 0.003, 0.571),
    14: ((0.015, 0.012), (0.032, 0.042), 0.042, 0.371),
}


def dlmp15() -> Scenario:
    """A dear and a cheap period, three aggregators, and renewable output at bus 11."""
    parents, rating, *thousandths = np.array([(-1, np.inf, 0, 0, 0), *LINES.values()]).T
    resistance, reactance, susceptance = np.array(thousandths) / 1000
    zeros, free = np.zeros(15), np.array([[-np.inf, np.inf]])
    price, quadratic = np.array([[2.0, 1.0]]), np.array([[1.0, 0.0]])
    feeder = Feeder(
        numbers=np.arange(15),
        parents=parents.astype(np.int64),
        base=1.0,
        branches=Branches.plain(np.arange(1, 15), (resistance + 1j * reactance)[1:], rating[1:]),
        load=zeros[:, None],
        reactive_load=zeros[:, None],
        conductance=zeros,
        susceptance=susceptance,
        voltage_limits=np.array([(1.0, 1.0), *[(0.9, 1.1)] * 14]),
        supplies=Supplies(np.array([0]), free, free, price, quadratic),
    )
    loads = [
        Load(bus, np.array(lower), np.array(upper), energy, ratio)
        for bus, (lower, upper, energy, ratio) in LOADS.items()
    ]
    aggregators = [
        Aggregator("aggregator 1", loads[:5], []),
        Aggregator("aggregator 2", loads[5:10], [Generator(11, np.array([0.438, 0.201]))]),
        Aggregator("aggregator 3", loads[10:], []),
    ]
    return Scenario(feeder, aggregators, periods=2, loss_price=0.001)
