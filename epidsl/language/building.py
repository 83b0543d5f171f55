"""From the items of a file, its bases merged in, to a checked model."""

from collections.abc import Iterator

from epidsl.language.collector import collector_paused
from epidsl.language.data.excerpts import Excerpts
from epidsl.language.data.files import data_files
from epidsl.language.data.uncalled import without_uncalled_readers
from epidsl.language.faults import Faults, once_per_family
from epidsl.language.goals import Goals
from epidsl.language.groups.expanding import Expansion
from epidsl.language.groups.families import indices
from epidsl.language.limits import TooLarge, require_room_for_variants
from epidsl.language.motion import Motion
from epidsl.language.regimes import Regimes, first_regime, in_regime
from epidsl.language.resolving import Resolver, naming
from epidsl.language.revaluing import RECENT, Build, revalued
from epidsl.language.scope import Scope
from epidsl.language.tree import STATE_KINDS, Item
from epidsl.language.uncertainty import uncertain_parameters
from epidsl.model.diagnostics import Diagnostic, Source
from epidsl.model.model import Editor, Model
from epidsl.model.parts import Scenario, family_of


@collector_paused()
def build_model(written: list[Item], source: Source, editor: Editor, faults: Faults) -> Model:
    """Errors go to `faults`, and a model built with any is incomplete."""
    if not faults.errors and (model := revalued(written, source, editor)):
        return model
    try:
        return _built(written, source, editor, faults)
    except TooLarge as limit:
        faults.extend([limit.error])
        faults.raise_any()
        raise


def add_data_used(written: list[Item], used: Excerpts) -> None:
    """Add to `used` the values that a build of these items takes from their data files."""
    Expansion(without_uncalled_readers(written)[0], Faults(), used)


def _built(written: list[Item], source: Source, editor: Editor, faults: Faults) -> Model:
    wanted, of_uncalled = without_uncalled_readers(written)
    expansion = Expansion(wanted, faults)
    items = expansion.items
    require_room_for_variants(items)
    resolver = Resolver(in_regime(items, first_regime(items)), faults)
    scope = resolver.scope
    motion = Motion(resolver)
    goals = Goals(resolver, motion.clock, source)
    reports = resolver.reports()
    uncertain = uncertain_parameters(resolver)
    regimes = Regimes(items, resolver, motion.clock)
    if not scope.states and not faults.errors:
        faults.add("the model has no state", source, "declare one under 'compartments:' or 'states:'")
    warnings = [*_unused_parameters(Scope(written)), *expansion.families.warnings, *expansion.data.warnings]
    warnings += [*motion.warnings, *regimes.warnings(), *of_uncalled]
    title, time = scope.get("title"), scope.get("time")
    model = Model(
        source=source,
        editor=editor,
        title=title.description if title else "",
        clock=motion.clock,
        time_unit=time.description if time else "",
        time_source=time.source if time else None,
        sets={name: found.members for name, found in expansion.families.sets.items()},
        parameters=tuple(resolver.parameters),
        definitions=tuple(resolver.definitions),
        functions=tuple(resolver.functions),
        states=tuple(motion.states),
        controls=tuple(motion.controls),
        flows=tuple(motion.flows),
        infected=tuple(motion.infected),
        horizon=goals.horizon,
        objective=goals.objective,
        discount=goals.discount,
        terminal_value=goals.terminal_value,
        constraints=(*goals.constraints, *motion.moving_bounds),
        calibrations=tuple(goals.calibrations),
        guesses=tuple(goals.guesses),
        reports=tuple(reports),
        scenarios=tuple(_scenarios(scope)),
        series=tuple(resolver.translator.series),
        data_files=data_files(written),
        regimes=tuple(regimes.regimes),
        switches=tuple(regimes.switches),
        uncertain=tuple(uncertain),
        warnings=tuple(once_per_family(warnings)),
    )
    if not faults.errors and not model.regimes:  # each regime has values of its own
        checked = resolver.values.read | expansion.families.constants.used
        RECENT.append(Build(written, model, resolver.formulas, resolver.values.known, checked))
    return model


def _scenarios(scope: Scope) -> Iterator[Scenario]:
    """Yield the scenarios. A base's is dropped if it sets something that the variant no longer has."""
    settable = {item.family for item in scope.of_kind("parameter", *STATE_KINDS)}
    for item in scope.of_kind("scenario"):
        settings = tuple((name.text, value.text) for name, value in item.settings)
        if not item.inherited or all(family_of(name) in settable for name, _ in settings):
            yield Scenario(settings=settings, **naming(item))


def _unused_parameters(scope: Scope) -> Iterator[Diagnostic]:
    used = set()
    for item in scope.items:
        expressions = [item.value, *(value for _, value in item.settings)]
        expressions += [item.node.child("bounds", "timing", "chance", "range")]
        if "[" in item.node.text:
            expressions += [i for node in item.node.walk() if node.kind == "indexed" for i in indices(node)]
        expressions += [item.node.child("call")] if item.kind == "uncertain" else []
        mentioned = {
            name.text for node in expressions if node for called, name in node.references() if not called
        }
        used |= mentioned - {argument.text for argument in item.arguments}
    for item in scope.of_kind("parameter"):
        if item.family not in used:
            used.add(item.family)
            hint = "use it, or remove it"
            yield Diagnostic(f"the parameter '{item.family}' is never used", item.source, hint, "warning")
