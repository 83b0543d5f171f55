"""What is measured, against what, and the bars to be met."""

from dataclasses import dataclass, replace

from measuring import Entrant

# Independently recomputed, to the digits given: the welfare loss and the peak share ill, both in percent.
WELFARE_LOSS, PEAK_ILL = 1.494957, 2.382892


@dataclass(frozen=True)
class Race:
    """`bar` is on the ratio of times, and with `memory_too` on that of memory.

    `once` is for the slow. A race that `scatters`, as a time taken inside a process does, is run more often.
    """

    group: str
    name: str
    ours: Entrant
    against: Entrant | None = None
    bar: float | None = None
    memory_too: bool = False
    most_mib: float | None = None
    most_seconds: float | None = None
    once: bool = False
    scatters: bool = False


def _epidsl(arguments: str) -> Entrant:
    return Entrant(f"epidsl {arguments}")


def _peer(name: str) -> Entrant:
    return Entrant(f"peer benchmarks/peers/lockdown_{name.lower()}.py", WELFARE_LOSS)


def _by_hand(model: str, exact: float, own_time: bool = False) -> Entrant:
    return Entrant(f"python benchmarks/peers/{model}_by_hand.py", exact, own_time=own_time)


def _again(arguments: str, exact: float) -> Entrant:
    return Entrant(f"python benchmarks/again.py {arguments}", exact, own_time=True)


def _tenfold(name: str, command: str, parameter: str, usual: int, once: bool = False) -> Race:
    large, small = (_epidsl(f"{command} --set {parameter}={size}") for size in (10 * usual, usual))
    return Race("scaling", f"{10 * usual} over {usual} {name}", large, small, 13, memory_too=True, once=once)


def _long_series(model: str, column: str) -> Race:
    short = f"solve benchmarks/models/{model}.epi"
    long = f"""{short} --set T=1599 --set '{column}=series("benchmarks/models/days_1600.csv", "{column}")'"""
    return Race("series", f"{model}: 1,600 rows over 100", _epidsl(long), _epidsl(short), 4)


LOCKDOWN = Entrant("epidsl solve lockdown --json", WELFARE_LOSS, ("reports", "welfare_loss"))
SAIS = Entrant("epidsl solve sais --json", PEAK_ILL, ("reports", "peak_ill"))
NEW_VSL = _again("lockdown vsl 21 20 welfare_loss", WELFARE_LOSS)
NEW_BETA = _again("lockdown beta 70 73 welfare_loss", WELFARE_LOSS)
BY_HAND = _by_hand("lockdown", WELFARE_LOSS, True)
BY_HAND_AGAIN = replace(BY_HAND, command=f"{BY_HAND.command} --again")
SWEEP = Entrant(
    "epidsl sweep lockdown --over vsl=10:59.5:100 --workers 2 --json",
    WELFARE_LOSS,
    ("rows", "20", "welfare_loss"),
)
PERIODS, CHAIN = "benchmarks/models/periods.epi", "benchmarks/models/chain.epi"
GROUPS = "benchmarks/models/groups.epi"
PAPERS = ("lockdown", "tracing", "logistic", "waning", "sais", "capacity", "capacity_daily")

RACES = (
    *(
        Race("peers", f"solve lockdown over {name}", LOCKDOWN, _peer(name), bar, most_mib=400)
        for name, bar in (("YAPSS", 0.7), ("GEKKO", 0.9), ("rockit", None))
    ),
    Race(
        "peers",
        "solve sais over the hand-written solver",
        SAIS,
        _by_hand("sais", PEAK_ILL),
        1.4,
        most_mib=600,
    ),
    Race(
        "again",
        "lockdown again, new vsl, over the hand-written build and solve",
        NEW_VSL,
        BY_HAND,
        1.5,
        scatters=True,
    ),
    Race("again", "lockdown again, new beta, over the same", NEW_BETA, BY_HAND, 1.5, scatters=True),
    Race(
        "again",
        "lockdown again, new vsl, over a second build and solve",
        NEW_VSL,
        BY_HAND_AGAIN,
        scatters=True,
    ),
    Race(
        "again",
        "sais again over the hand-written build and solve",
        _again("sais xi1 4.8 4.75 peak_ill", PEAK_ILL),
        _by_hand("sais", PEAK_ILL, True),
        2,
        scatters=True,
    ),
    Race("sweep", "100 points over one solve", SWEEP, LOCKDOWN, 4, most_mib=400),
    _tenfold("periods", f"solve {PERIODS}", "T", 300),
    _tenfold("periods", f"solve {PERIODS}", "T", 3000),
    _tenfold("stages, simulated", f"simulate {CHAIN} --fix L=0", "n", 10),
    _tenfold("stages, solved", f"solve {CHAIN}", "n", 5),
    _tenfold("stages, solved", f"solve {CHAIN}", "n", 10, once=True),
    Race(
        "groups",
        "solve age_groups over solve lockdown",
        _epidsl("solve age_groups"),
        LOCKDOWN,
        6,
        most_mib=400,
    ),
    Race(
        "groups",
        "40 age groups over 4",
        _epidsl(f"solve {GROUPS} --set n=40"),
        _epidsl(f"solve {GROUPS}"),
        15,
        once=True,
    ),
    _long_series("stock", "demand"),
    _long_series("contacts", "contacts"),
    Race("start", "--help over importing CasADi", _epidsl("--help"), Entrant("python -c 'import casadi'"), 1),
    Race(
        "methods",
        "solve lockdown --method grid",
        _epidsl("solve lockdown --method grid"),
        LOCKDOWN,
        5,
        most_mib=1024,
    ),
    Race("methods", "solve sais over solve lockdown", SAIS, LOCKDOWN, 5),
    Race(
        "methods",
        "solve sais --agent private",
        _epidsl("solve sais --agent private"),
        LOCKDOWN,
        5,
        most_mib=600,
    ),
    Race(
        "methods",
        "solve capacity_chance over solve capacity",
        _epidsl("solve capacity_chance"),
        _epidsl("solve capacity"),
    ),
    *(
        Race(
            "symbolic",
            f"{command} {model} over check",
            _epidsl(f"{command} {model}"),
            _epidsl(f"check {model}"),
            3,
        )
        for model in PAPERS
        for command in ("derive", "steady")
    ),
    Race("replicate", "all five papers", _epidsl("replicate"), most_seconds=300, once=True),
)
