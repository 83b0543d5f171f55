import numpy as np
import pytest
from pytest import approx

from epidsl.numeric.runs.piecewise import Piecewise, node_times

EDGES, NODES = np.array([0.0, 0.3, 1.0, 2.5]), (0.0, 0.2, 0.7, 1.0)


def curves(t):
    return np.array([t**3 - 2 * t, np.full(len(t), 0.1)])


@pytest.mark.parametrize("nodes", [(0.0,), (0.1, 0.5), NODES])
def test_a_cubic_is_read_alike_at_nodes_and_at_times_and_a_constant_exactly(nodes):
    piecewise = Piecewise(EDGES, NODES, curves(node_times(EDGES, NODES)[0]).T.reshape(3, 4, 2))
    t, side = node_times(EDGES, nodes)
    for found in (piecewise.columns_at(nodes), piecewise(t, side)):
        assert found == approx(curves(t))
        assert (found[1] == 0.1).all()
