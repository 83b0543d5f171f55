from itertools import combinations, pairwise

import pytest

import epidsl
from epidsl.output.html import graphs
from epidsl.output.html.diagram import placed, routed

CHAIN = [f"C{k}" for k in range(13)]
FLOWS = {
    "births and back-flows": "-S S-E E-I I-H I-R H-R R-S S-V V-S V-E S- E- I- H- R- V-",
    "a long cycle": " ".join(f"{a}-{b}" for a, b in pairwise([*CHAIN, "C0"])) + " C5-C11 C2-C9 C7-",
    "every pair": " ".join(f"{a}-{b}" for a in "ABCD" for b in "ABCD" if a != b),
}


def graph_of(flows):
    arrows = [tuple(end or None for end in flow.split("-")) for flow in flows.split()]
    names = dict.fromkeys(end for ends in arrows for end in ends if end)
    return graphs.Graph(list(map(graphs.Box, names)), arrows)


def distance(point, centre):
    """From the edge of the box around `centre`; negative inside it."""
    return max(abs((point - centre).real) - 58, abs((point - centre).imag) - 28)


@pytest.mark.parametrize("name", FLOWS)
def test_arrows_join_their_ends_and_nothing_overlaps(name):
    graph = graph_of(FLOWS[name])
    centres = placed(graph)
    routes = routed(graph, centres)
    assert all(distance(a, b) > 58 for a, b in combinations(centres.values(), 2))
    assert max(centre.real for centre in centres.values()) < 900
    for ends, route in zip(graph.arrows, routes, strict=True):
        for end, point in zip(ends, route.points[[0, -1]], strict=True):
            assert end is None or distance(point, centres[end]) < 15
        assert min(distance(point, centre) for point in route.points for centre in centres.values()) > 0
    assert all(abs(a.label - b.label) >= 18 for a, b in combinations(routes, 2))


def test_a_group_is_one_box_and_its_chain_a_loop():
    text = (
        "sets: n = 1..40\ncompartments: I[n] = 1\nflows: I[k] -> I[k + 1]: I[k]; I[40] ->: I[40]\ninfected: I"
    )
    graph = graphs.flow_graph(epidsl.parse(text))
    assert (graph.boxes, graph.arrows) == ([graphs.Box("I", "", 40, "infected")], [("I", "I"), ("I", None)])


def test_without_flows_arrows_follow_the_laws_of_motion():
    text = "states: k = 1; h = 1\ncontrols: c\ndefinitions: y = k*h\ndynamics: k' = y - c; h' = -h"
    assert graphs.influence_graph(epidsl.parse(text)).arrows == [("c", "k"), ("h", "k")]
