"""The checks that each kind of problem needs, so that a missing one cannot pass."""

from dataclasses import replace

from epidsl.numeric.runs.outcome import Check, Outcome, status_of


def required_checks(outcome: Outcome) -> list[str]:
    """Return the names of the checks without which an answer by this method is not `solved`."""
    model, is_private = outcome.model, outcome.agent == "private"
    if outcome.method in ("simulation", "search"):
        stocks = ["compartments"] * any(state.is_compartment for state in model.states)
        best = ["objective", "constraints", "neighbours", "starts"] * (outcome.method == "search")
        return [*stocks, "rounding" if model.clock == "discrete" else "integration", *best]
    if outcome.method == "grid":
        return ["horizon", "domain", "refinement", "objective", "constraints", "iteration"]
    names = ["objective", "constraints", "paths"]
    if not any(warning.message.startswith("not derived") for warning in outcome.warnings):
        names += ["first_order", "costates"]
    if model.clock == "discrete":
        names += ["horizon"] * (model.horizon.kind != "finite")
        return names + ["starts"] * (not is_private) + ["deviation"] * (outcome.method == "bvp")
    names += ["mesh"] + ["horizon"] * (model.horizon.kind == "infinite")
    return names + (["deviation" if is_private else "direct"] if outcome.method == "bvp" else [])


def with_required_checks(outcome: Outcome) -> Outcome:
    """Return the outcome, or an `inaccurate` one if it claims `solved` without a check that it needs."""
    if outcome.status != "solved":
        return outcome
    missing = {
        name: Check(f"the {name} check was made", float("nan"), 0.0)
        for name in required_checks(outcome)
        if name not in outcome.checks
    }
    if not missing:
        return outcome
    checks = {**outcome.checks, **missing}
    status, reason = status_of(checks, outcome.model.source)
    return replace(outcome, status=status, reason=reason, checks=checks)
