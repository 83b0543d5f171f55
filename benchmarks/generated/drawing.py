"""Drawing the features and numbers of a well-posed epidemic problem from a seed."""

import math
import random
from dataclasses import dataclass

DAYS_IN = {"day": 1, "week": 7, "year": 365}


@dataclass(frozen=True)
class Lever:
    """A control lies between 0 and `most`. `price` sets the size of its cost, and `shape` its form."""

    name: str
    shape: str
    most: float
    price: float


@dataclass(frozen=True)
class Draw:
    """Durations are in days, rates are per day, and costs are in years of one person's income."""

    seed: int
    structure: str
    is_discrete: bool
    unit: str
    people: float
    groups: int
    agent: str
    ending: str
    days: int
    interest: float
    cure: float
    cure_is_a_switch: bool
    R0: float
    illness: float
    latency: float
    immunity: float
    first_cases: float
    fatality: float
    life_years: float
    sick_loss: float
    deaths_leave: bool
    lifespan: float
    hospital: float
    congestion: str
    season: float
    levers: tuple[Lever, ...]
    contact_power: int
    cap: float
    budget: float

    @property
    def features(self) -> list[str]:
        flags = {
            "births": self.lifespan,
            "deaths": self.deaths_leave,
            "hospital": self.hospital,
            "congestion": self.congestion,
            "seasons": self.season,
            "groups": self.groups > 1,
            "cap": self.cap,
            "budget": self.budget,
        }
        return [
            self.structure,
            "discrete" if self.is_discrete else "continuous",
            self.unit + "s",
            "shares" if self.people == 1 else "counts",
            self.agent,
            self.ending,
            *(name for name, is_set in flags.items() if is_set),
            *(lever.name for lever in self.levers),
            *sorted({lever.shape for lever in self.levers}),
        ]


def draw(seed: int) -> Draw:
    """Return the problem of that seed. A cap is only drawn where a full lockdown can keep it."""
    chance = random.Random(seed)

    def between(low: float, high: float) -> float:
        return float(f"{math.exp(chance.uniform(math.log(low), math.log(high))):.2g}")

    def sometimes(share: float, value):
        return value if chance.random() < share else type(value)()

    structure = chance.choice(["SIR", "SIR", "SEIR", "SEIR", "SIRS", "SEIRS", "SIS"])
    is_discrete, agent = chance.random() < 0.3, "private" if chance.random() < 0.15 else "planner"
    ending = chance.choices(["finite", "cure", "endemic"], [0.4, 0.3, 0.3])[0]
    lifespan = sometimes(0.6 if ending == "endemic" else 0.15, 365 * between(60, 85))
    if ending == "endemic" and structure in ("SIR", "SEIR") and not lifespan:
        ending = "infinite"
    unit = chance.choice(["day", "week"] if is_discrete else ["day", "day", "week", "year"])
    shortest = 8 if is_discrete and unit == "week" else 2  # no stage may empty in less than a period
    R0, power = between(1.4, 2.2 if shortest == 8 else 4), chance.choice([1, 2, 2])
    season, hospital = sometimes(0.15, between(0.05, 0.3)), sometimes(0.25, between(0.02, 0.08))
    illness = max(between(5, 16), 1.5 * shortest)

    offered = {
        "lockdown": (between(0.55, 0.9), between(0.1, 1)),
        "vaccination": (between(0.002, 0.02), between(0.001, 0.05)),
        "testing": (between(0.1, 0.3) / illness, between(0.003, 0.1)),
        "treatment": (between(0.1, 0.3) / illness, between(0.01, 0.3)),
    }
    if not is_discrete:
        offered |= {name: (4 * offered[name][0], offered[name][1]) for name in ("testing", "treatment")}
    if structure == "SIS":
        del offered["vaccination"]
    names = chance.sample(list(offered), chance.choices([1, 2, 3], [0.5, 0.35, 0.15])[0])
    if chance.random() < 0.5 and "lockdown" not in names:
        names[0] = "lockdown"
    levers = tuple(
        Lever(name, chance.choice(["linear", "quadratic", "quadratic", "logarithmic"]), *offered[name])
        for name in offered
        if name in names
    )
    can_suppress = "lockdown" in names and R0 * (1 + season) * (1 - offered["lockdown"][0]) ** power < 0.8
    can_ration = agent == "planner" and ending == "finite" and "vaccination" in names
    return Draw(
        seed=seed,
        structure=structure,
        is_discrete=is_discrete,
        unit=unit,
        people=chance.choice([1, 1, between(1e4, 3e8)]),
        groups=chance.choices([1, 2, 3], [0.85, 0.1, 0.05])[0],
        agent=agent,
        ending=ending,
        days=7 * round(between(120, 1100) / 7),
        interest=between(0.02, 0.06) if ending != "finite" or chance.random() < 0.6 else 0.0,
        cure=between(0.4, 2),
        cure_is_a_switch=chance.random() < 0.4 and agent == "planner",
        R0=R0,
        illness=illness,
        latency=max(between(2, 6), shortest),
        immunity=between(150, 1500),
        first_cases=between(1e-6, 5e-3),
        fatality=between(0.001, 0.015),
        life_years=between(10, 80),
        sick_loss=between(0.2, 1),
        deaths_leave=chance.random() < 0.35,
        lifespan=lifespan,
        hospital=hospital,
        congestion=sometimes(0.25, chance.choice(["smooth", "smooth", "smooth", "kinked"])),
        season=season,
        levers=levers,
        contact_power=power,
        cap=sometimes(0.45, between(0.015, 0.1)) if can_suppress and agent == "planner" else 0.0,
        budget=sometimes(0.6, between(0.1, 0.5)) if can_ration else 0.0,
    )
