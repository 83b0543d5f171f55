"""The next-generation matrix of van den Driessche and Watmough (2002), and R0 as a formula."""

import sympy

from epidsl.model.model import Model
from epidsl.model.parts import Flow


def is_new_infection(flow: Flow, model: Model) -> bool:
    return flow.target in model.infected and flow.origin not in model.infected


def infection_terms(model: Model) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """For each infected compartment, its new infections, and its other flows out less those in."""
    new, net_exits = [], []
    for name in model.infected:
        arriving = [flow for flow in model.flows if flow.target == name]
        new.append(sympy.Add(*(flow.expr for flow in arriving if is_new_infection(flow, model))))
        moved_in = sympy.Add(*(flow.expr for flow in arriving if not is_new_infection(flow, model)))
        net_exits.append(sympy.Add(*(flow.expr for flow in model.flows if flow.origin == name)) - moved_in)
    return new, net_exits
