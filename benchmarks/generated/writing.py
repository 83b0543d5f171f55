"""Writing a drawn problem as a researcher would, in formulas that are both epidsl's and nearly Python's."""

from .drawing import DAYS_IN, Draw, Lever

SYMBOLS = {"lockdown": "L", "vaccination": "v", "testing": "q", "treatment": "m"}
# Each group's name, share of the population and relative fatality.
_GROUPS = {
    1: [("", 1.0, 1.0)],
    2: [("_young", 0.75, 0.2), ("_old", 0.25, 3.4)],
    3: [("_child", 0.2, 0.05), ("_adult", 0.6, 0.5), ("_old", 0.2, 3.45)],
}
_OWN_CONTACTS = 0.4  # the share of contacts that is kept for one's own group


class Variant:
    """A variant holds the parts of a model file. Its objective is in years of income, summed over people."""

    def __init__(self, draw: Draw) -> None:
        self.draw, self.days = draw, DAYS_IN[draw.unit]
        self.parameters: dict[str, str] = {}
        self.compartments: dict[str, str] = {}
        self.controls: dict[str, float] = {}
        self.definitions: dict[str, str] = {}
        self.flows: list[tuple[str, str, str]] = []
        self.infected: list[str] = []
        self.costs: list[str] = []
        self._suffixes = [suffix for suffix, _, _ in _GROUPS[draw.groups]]
        self._add_parameters()
        for lever in draw.levers:
            is_a_rate = lever.name != "lockdown"
            self.controls[SYMBOLS[lever.name]] = float(f"{lever.most * (self.days if is_a_rate else 1):.12g}")
        self._add_risks()
        for group in _GROUPS[draw.groups]:
            self._add_group(*group)
        self.definitions["cases"] = self._total("cases") if draw.groups > 1 else self.definitions["cases"]
        self.costs += [*map(self._cost_of, draw.levers), f"sick_loss*w*{self._total('I')}"]
        self.costs.append(f"life_years*{self._total('deaths')}")

    @property
    def horizon(self) -> float | None:
        return self.draw.days / self.days if self.draw.ending == "finite" else None

    @property
    def capped(self) -> str:
        return self._total("I")

    @property
    def doses(self) -> str:
        return f"v*{self._total('S')}"

    @property
    def text(self) -> str:
        draw, cost = self.draw, " + ".join(self.costs)
        is_switch = draw.ending == "cure" and draw.cure_is_a_switch
        sections = {
            "time": [f'{"discrete" if draw.is_discrete else "continuous"} "{draw.unit}"'],
            "parameters": _equations(self.parameters),
            "compartments": _equations(self.compartments),
            "controls": [f"{name} in [0, {most}]" for name, most in self.controls.items()],
            "definitions": _equations(self.definitions),
            "flows": [f"{origin} -> {target}: {rate}".strip() for origin, target, rate in self.flows],
            "minimize": [f"uncured*({cost})" if is_switch else cost],
            "horizon": [f"{draw.days}/{self.days}"] * (draw.ending == "finite"),
            "discount rate": ["r + nu" if draw.ending == "cure" and not is_switch else "r"],
            "regimes": ["before: uncured = 1", "after: uncured = 0"] * is_switch,
            # In discrete time this probability discounts as much as adding nu to the rate does.
            "switches": [
                f"before -> after: {'probability nu/(1 + r + nu)' if draw.is_discrete else 'rate nu'}"
            ]
            * is_switch,
            "constraints": [f"beds: {self.capped} <= cap*N"] * bool(draw.cap)
            + [f"stock: integral({self.doses}) <= doses*N"] * bool(draw.budget),
            "reports": [f"peak_share = peak({self.capped})/N"],
        }
        lines = (f"{header}:\n  " + "\n  ".join(items) for header, items in sections.items() if items)
        return f"# Variant {draw.seed}: {', '.join(draw.features)}\n" + "\n".join(lines) + "\n"

    def _total(self, name: str) -> str:
        return name if self.draw.groups == 1 else f"({' + '.join(name + each for each in self._suffixes)})"

    def _given(self, expr: str) -> str:
        return f"aggregate({expr})" if self.draw.agent == "private" else f"({expr})"

    def _add_parameters(self) -> None:
        draw, days = self.draw, self.days
        offered = {
            "year": (True, f"365/{days}"),
            "N": (True, draw.people),
            "w": (True, "1/year"),
            "r": (True, f"{draw.interest}/year"),
            "nu": (draw.ending == "cure", f"{draw.cure}/year"),
            "seed": (True, draw.first_cases),
            "gamma": (True, f"{days}/{draw.illness}"),
            "beta": (True, f"{draw.R0}*gamma"),
            "sigma": ("E" in draw.structure, f"{days}/{draw.latency}"),
            "omega": (draw.structure.endswith("RS"), f"{days}/{draw.immunity}"),
            "mu": (draw.lifespan, f"{days}/{draw.lifespan}"),
            "admitted": (draw.hospital, draw.hospital),
            "discharge": (draw.hospital, f"{days}/12"),
            "ifr": (True, draw.fatality),
            "life_years": (True, draw.life_years),
            "sick_loss": (True, draw.sick_loss),
            "cap": (draw.cap, draw.cap),
            "doses": (draw.budget, draw.budget),
        }
        self.parameters = {name: str(value) for name, (is_used, value) in offered.items() if is_used}

    def _add_risks(self) -> None:
        draw = self.draw
        contact = "beta" + f"*(1 + {draw.season}*cos(2*pi*t/year))" * bool(draw.season)
        if "L" in self.controls:
            contact += "*(1 - L)" + f"*{self._given('1 - L')}" * (draw.contact_power - 1)
        load = f"{self._total('H')}/(0.05*admitted*N)" if draw.hospital else f"{self._total('I')}/(0.05*N)"
        strain = {"": "", "smooth": f"*(1 + 0.3*{self._given(load)})"}
        strain["kinked"] = f"*(1 + 0.5*max(0, {self._given(load)} - 1))"
        self.definitions |= {"contact": contact, "fatality": "ifr" + strain[draw.congestion]}

    def _add_group(self, suffix: str, share: float, frailty: float) -> None:
        draw = self.draw
        S, E, I, H, R, D, cases, deaths = (name + suffix for name in (*"SEIHRD", "cases", "deaths"))
        size, dying = "N" if share == 1 else f"{share}*N", "fatality" + f"*{frailty}" * (share != 1)
        home = S if draw.structure == "SIS" else R
        met = f"{_OWN_CONTACTS}*{I}/({size}) + {1 - _OWN_CONTACTS}*{self._total('I')}/N" if suffix else "I/N"
        self.compartments |= {S: f"(1 - seed)*{size}", I: f"seed*{size}"}
        self.definitions[cases] = f"contact*{S}*{self._given(met)}"
        self.infected.append(I)
        if "E" in draw.structure:
            self.compartments[E] = "0"
            self.flows += [(S, E, cases), (E, I, f"sigma*{E}")]
            self.infected.append(E)
        else:
            self.flows.append((S, I, cases))
        if draw.hospital:
            self.compartments[H] = "0"
            self.flows += [(I, H, f"admitted*gamma*{I}"), (I, home, f"(1 - admitted)*gamma*{I}")]
            last, leaving = H, f"discharge*{H}"
            self.definitions[deaths] = f"{dying}*discharge*{H}/{max(draw.hospital, 4 * draw.fatality)}"
        else:
            last, leaving = I, f"gamma*{I}"
            self.definitions[deaths] = f"{dying}*gamma*{I}"
        self.flows.append((last, home, f"{leaving} - {deaths}" if draw.deaths_leave else leaving))
        self.flows += [(I, home, f"{name}*{I}") for name in "qm" if name in self.controls]
        if home == R:
            self.compartments[R] = "0"
            self.flows += [(R, S, f"omega*{R}")] * draw.structure.endswith("RS")
            self.flows += [(S, R, f"v*{S}")] * ("v" in self.controls)
        if draw.lifespan:
            living = [name for name in (S, E, I, H, R) if name in self.compartments]
            self.flows += [("", S, f"mu*{size}"), *((name, "", f"mu*{name}") for name in living)]
        if draw.deaths_leave:
            self.compartments[D] = "0"
            self.flows.append((last, D, deaths))

    def _cost_of(self, lever: Lever) -> str:
        """Return a lever's cost. All three shapes cost about the same at the upper bound."""
        name = SYMBOLS[lever.name]
        most = self.controls[name]
        use = {
            "linear": name,
            "quadratic": f"{name}^2/{most}",
            "logarithmic": f"{most}*(-log(1 - {name}/{1.1 * most:.12g}) - {name}/{1.1 * most:.12g})/1.5",
        }[lever.shape]
        base = {
            "lockdown": "w*N" if self.draw.agent == "planner" else f"w*{self._total('S')}",
            "vaccination": self._total("S"),
            "testing": "N",
            "treatment": self._total("I"),
        }[lever.name]
        return f"{lever.price}*{base}*{use}"


def _equations(named: dict[str, str]) -> list[str]:
    return [f"{name} = {value}" for name, value in named.items()]
