"""What a model's diagrams show: its flows, what moves what, and its switches. A group is one box."""

from collections.abc import Iterable
from dataclasses import dataclass

from epidsl.model.model import Model
from epidsl.model.parts import Flow, Named, family_of

Ends = tuple[str | None, str | None]  # None is the outside world


@dataclass(frozen=True)
class Box:
    name: str
    description: str = ""
    members: int = 1
    kind: str = ""  # infected, control


@dataclass(frozen=True)
class Graph:
    boxes: list[Box]
    arrows: list[Ends]
    is_numbered: bool = True


def flows_by_arrow(model: Model) -> dict[Ends, list[Flow]]:
    arrows: dict[Ends, list[Flow]] = {}
    for flow in model.flows:
        origin, target = (end and family_of(end) for end in (flow.origin, flow.target))
        arrows.setdefault((origin, target), []).append(flow)
    return arrows


def flow_graph(model: Model) -> Graph:
    compartments = [state for state in model.states if state.is_compartment]
    return Graph(_boxes(compartments, model.infected, "infected"), list(flows_by_arrow(model)))


def influence_graph(model: Model) -> Graph:
    """An arrow for each control or state that another state's law of motion reads."""
    boxes = _boxes((*model.controls, *model.states), [part.name for part in model.controls], "control")
    reads = {
        (family_of(read), family_of(name))
        for name, law in model.laws.items()
        for read in model.depends_on(law)
    }
    pairs = ((a.name, b.name) for a in boxes for b in boxes if a is not b)
    return Graph(boxes, [pair for pair in pairs if pair in reads], is_numbered=False)


def regime_graph(model: Model) -> Graph:
    arrows: list[Ends] = list(dict.fromkeys((switch.origin, switch.target) for switch in model.switches))
    return Graph(_boxes(model.regimes, (), ""), arrows)


def _boxes(parts: Iterable[Named], marked: Iterable[str], kind: str) -> list[Box]:
    families: dict[str, list[Named]] = {}
    for part in parts:
        families.setdefault(family_of(part.name), []).append(part)
    marked = set(map(family_of, marked))
    return [
        Box(name, members[0].description, len(members), kind if name in marked else "")
        for name, members in families.items()
    ]
