"""An SEIR in 16 age groups on the UK contact matrix of Prem et al. (2021): R0, and its elasticity to each contact."""

from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxepi as je

from ._script import parser_for, save

GROUPS = 16
CONTACTS, POPULATION = "contacts_uk_prem2021.csv", "population_uk_2020.csv"
RATES = {"q": 0.03, "sigma": 0.25, "gamma": 0.2}
SEEDED = 1e-6
DAYS = np.arange(501)


def flows(t: Any, y: Any, p: Any) -> dict[str, je.Flow]:
    force = p.q * p.contacts @ (y.I / p.N)
    return {
        "infection": je.Flow("S", "E", force * y.S),
        "onset": je.Flow("E", "I", p.sigma * y.E),
        "recovery": je.Flow("I", "R", p.gamma * y.I),
    }


MODEL = je.Model.from_flows(
    flows,
    states=dict.fromkeys("SEIR", je.Var(shape=(GROUPS,))),
    params={
        "q": je.Var(bounds=(0, 1), doc="chance of transmission in one contact"),
        "contacts": je.Var((GROUPS, GROUPS), (0, None), "a day; row: the person, column: their contacts"),
        "N": je.Var((GROUPS,), (0, None), "size of each group"),
        "sigma": je.Var(bounds=(0, None), doc="rate of onset"),
        "gamma": je.Var(bounds=(0, None), doc="recovery rate"),
    },
    infected=["E", "I"],
    name="seir_by_age",
)


class Study(NamedTuple):
    """`elasticity` is laid out like the contact matrix. `attack_rate` is the fraction of each group ever infected."""

    ages: list[str]
    r0: float
    elasticity: np.ndarray
    attack_rate: np.ndarray


def study(folder: Path) -> Study:
    population = pd.read_csv(folder / POPULATION, index_col="age")["population"]
    ages, sizes = list(population.index), population.to_numpy(float)
    contacts = {"contacts": pd.read_csv(folder / CONTACTS, index_col="age").loc[ages, ages].to_numpy()}
    params = RATES | contacts | {"N": sizes}
    y0 = {"S": (1 - SEEDED) * sizes, "I": SEEDED * sizes}

    elasticities = je.sensitivity.elasticities(lambda p: je.r0(MODEL, params | p, y0), contacts)
    infections = np.asarray(je.simulate(MODEL, params, y0, DAYS, save="infection")["infection"])
    r0 = float(je.r0(MODEL, params, y0))
    return Study(ages, r0, np.asarray(elasticities["contacts"]), infections.sum(0) / sizes)


def draw(found: Study) -> Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
    figure.colorbar(left.imshow(found.elasticity, origin="lower", norm="log"), ax=left)
    left.set_xticks(range(GROUPS), found.ages, rotation=90)
    left.set_yticks(range(GROUPS), found.ages)
    left.set(xlabel="age of the contact", ylabel="age of the person", title=f"Elasticity of R0 = {found.r0:.2f}")
    right.barh(found.ages, found.attack_rate)
    right.set(xlabel="fraction ever infected", xlim=(0, 1), title="An unchecked epidemic")
    return figure


def report(found: Study, out: Path) -> None:
    print(f"R0 = {found.r0:.4f}. Its elasticities to the contacts add up to {found.elasticity.sum():.6f}.")
    print(f"\n{'person':<8}{'contact':<8}{'elasticity':>12}   (the five largest)")
    for flat in np.argsort(-found.elasticity, axis=None)[:5]:
        person, contact = divmod(flat, GROUPS)
        print(f"{found.ages[person]:<8}{found.ages[contact]:<8}{found.elasticity[person, contact]:>12.4f}")
    print(f"\n{'age':<8}{'elasticity to all its contacts':>32}{'ever infected':>16}")
    for age, share, infected in zip(found.ages, found.elasticity.sum(1), found.attack_rate, strict=True):
        print(f"{age:<8}{share:>32.4f}{infected:>16.1%}")
    save(draw(found), out / "ages.png")


def main() -> None:
    parser = parser_for("ages", __doc__)
    parser.add_argument("folder", type=Path, help=f"the folder that holds {CONTACTS} and {POPULATION}")
    arguments = parser.parse_args()
    if missing := [name for name in (CONTACTS, POPULATION) if not (arguments.folder / name).is_file()]:
        parser.error(f"{arguments.folder} lacks {' and '.join(missing)}")
    report(study(arguments.folder), arguments.out)


if __name__ == "__main__":
    main()
