"""Small awkward pedigrees, and their likelihood by listing every set of genotypes, apart from the package's sums."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import binom, norm, qmc

import bayesclust as bc

# Each person's father and mother, numbered from 1; and the twins.
SHAPES = {
    "nuclear": ([(0, 0), (0, 0), (1, 2), (1, 2)], []),
    "half siblings, and an unknown mother": ([(0, 0), (0, 0), (1, 2), (1, 0), (3, 0)], []),
    "identical twins, one with a child": ([(0, 0), (0, 0), (1, 2), (1, 2), (0, 0), (4, 5)], [3, 4]),
    "siblings have a child": ([(0, 0), (0, 0), (1, 2), (1, 2), (3, 4)], []),
    "cousins have a child": ([(0, 0), (0, 0), (1, 2), (1, 2), (3, 0), (4, 0), (5, 6)], []),
    "a father has a child with his daughter": ([(0, 0), (0, 0), (1, 2), (1, 3)], []),
    "alone": ([(0, 0)], []),
}
GRID = np.linspace(-6, 6, 41)
FREQUENCY = 0.2
CARRIES = {"dominant": [0, 1, 1], "recessive": [0, 0, 1], "codominant": [0, 1, 2]}


def people(n_families=21, *, causes=1, late=False, rounded=False, seed=0):
    """Ids are numbered within families. Some people have no age, and each family's last is its proband."""
    rng = np.random.default_rng(seed)
    rows = []
    for family in range(n_families):
        parents, twins = list(SHAPES.values())[family % len(SHAPES)]
        effect = 0.7 * rng.normal()
        copies = {}
        for number, pair in enumerate(parents, start=1):
            copies[number] = sum(rng.random() < (copies[own] / 2 if own else 2 * FREQUENCY) for own in pair)
            copies[number] = copies[twins[0]] if number in twins else copies[number]
            is_proband = number == len(parents)
            x = rng.normal()
            entry = late * rng.integers(2) * rng.uniform(0, 0.6)
            onset = entry + rng.exponential() / np.exp(0.5 * x + 0.6 * copies[number] + effect - 1)
            end = entry + rng.uniform(0.5, 4)
            age = np.ceil(2 * min(onset, end)) / 2 if rounded else min(onset, end)
            rows.append(
                {
                    "family": family,
                    "id": number,
                    "father": pair[0],
                    "mother": pair[1],
                    "twin": int(number in twins),
                    "proband": int(is_proband),
                    "copies": copies[number] if is_proband or rng.random() < 0.4 else np.nan,
                    "x": x,
                    "entry": np.floor(2 * entry) / 2 if rounded else entry,
                    "age": age if is_proband or rng.random() < 0.85 else np.nan,
                    "status": (onset <= end) * rng.integers(1, causes + 1),
                }
            )
    return pd.DataFrame(rows)


def model_of(rows, terms="x", *, inheritance="dominant", frequency=FREQUENCY, **options):
    """With an `inheritance` of None there is one subgroup. Dropped rows are expected, so the caller silences that."""
    if inheritance:
        options["membership"] = bc.Genotype("copies", allele_frequency=frequency, inheritance=inheritance)
    if rows["status"].max() > 1:
        options["causes"] = {1: "onset", 2: "death"}
    if rows["entry"].any():
        options["entry"] = "entry"
    tree = bc.Pedigree(rows, family="family", twin="twin")
    return bc.MixtureTransformation(f"Surv(age, status) ~ {terms}", rows, pedigree=tree, **options)


def every_genotype(family, frequency):
    """Return all the sets of genotypes (sets, people), and the chance of each."""
    sets = np.array(list(product(range(3), repeat=len(family))))
    chance = np.ones(len(sets))
    first_twin = None
    for place, row in enumerate(family.itertuples()):
        if row.twin and first_twin is not None:
            chance *= sets[:, place] == sets[:, first_twin]
            continue
        first_twin = place if row.twin else first_twin
        a, b = (sets[:, parent - 1] / 2 if parent else frequency for parent in (row.father, row.mother))
        chance *= sum(binom.pmf(k, 1, a) * binom.pmf(sets[:, place] - k, 1, b) for k in (0, 1))
    return sets[chance > 0], chance[chance > 0]


def relationship(family):
    """Twice the kinship is the correlation of genotypes, in units of a founder's variance."""
    sets, chance = every_genotype(family, 0.5)
    return (sets - 1).T @ ((sets - 1) * chance[:, None]) / 0.5


def effects(family, has_shared, has_kinship):
    """Return the nodes of the family's and the people's standard effects, each (people, nodes), and their weights."""
    if not has_kinship:
        grid = GRID if has_shared else np.zeros(1)
        return np.tile(grid, (len(family), 1)), np.zeros((len(family), len(grid))), softmax(-(grid**2) / 2)
    standard = 1.2 * norm.ppf(qmc.Sobol(len(family) + 1, seed=0).random(2**13)).T
    values, vectors = np.linalg.eigh(relationship(family))
    own = vectors * np.sqrt(np.maximum(values, 0)) @ standard[1:]
    return np.tile(standard[0], (len(family), 1)), own, softmax((standard**2).sum(axis=0) * (1.2**-2 - 1) / 2)


def chance_of(family, factor, nodes, *, typed, inheritance, frequency=FREQUENCY, also=None):
    """Return P(the tests of those who are `typed`, and whatever `factor(row, subgroup, shared, own)` is the chance of).

    `also` takes the sets of genotypes to a further factor.
    """
    sets, chance = every_genotype(family, frequency) if inheritance else (np.zeros((1, len(family)), int), np.ones(1))
    chance = chance if also is None else chance * also(sets)
    for place in np.flatnonzero(typed & family["copies"].notna()) if inheritance else ():
        chance = chance * (sets[:, place] == family["copies"].iloc[place])
    subgroups, place_of_set = np.unique(np.array(CARRIES.get(inheritance, [0]))[sets], axis=0, return_inverse=True)
    shared, own, weights = nodes
    total = np.outer(np.bincount(place_of_set.ravel(), chance), weights)
    for place, row in enumerate(family.itertuples()):
        if not np.isnan(row.age):
            by_subgroup = [factor(row, j, shared[place], own[place]) + 0 * weights for j in range(subgroups.max() + 1)]
            total *= np.array(by_subgroup)[subgroups[:, place]]
    return total.sum()


class Hazards:
    """Extreme-value errors. `level(time, cause)` is H, and `shift(row, cause, subgroup, shared, own)` the rest."""

    def __init__(self, level, jump, shift, n_causes):
        self.level, self.jump, self.shift, self.n_causes = level, jump, shift, n_causes

    def cumulative(self, time, row, *hidden):
        return [np.exp(self.level(time, cause) + self.shift(row, cause, *hidden)) for cause in range(self.n_causes)]

    def survival(self, time, row, *hidden):
        return np.exp(-sum(self.cumulative(time, row, *hidden)))

    def outcome(self, row, *hidden, is_given=False):
        """An event that is given has no jump of its own, and one before all the jumps takes the first."""
        if not row.status:
            return self.survival(row.age, row, *hidden)
        if not is_given:
            own = self.cumulative(row.age, row, *hidden)[row.status - 1]
            return self.survival(row.age, row, *hidden) * own * self.jump(row.age, row.status - 1)
        hazards = self.cumulative(row.age, row, *hidden)
        level = self.level(row.age, row.status - 1, at_least_first=True)
        hazards[row.status - 1] = np.exp(level + self.shift(row, row.status - 1, *hidden))
        return np.exp(-sum(hazards)) * hazards[row.status - 1]


def log_likelihoods(rows, hazards, *, has_shared, has_kinship=False, given="nobody", is_modelled=False, **genes):
    """Return each family's. `given` is "nobody", "probands" or "everyone"."""
    found = []
    for _, family in rows.groupby("family"):
        nodes = effects(family, has_shared, has_kinship)
        is_proband = family["proband"].eq(1) & (given != "nobody")

        def is_given(row):
            return given == "everyone" or (given == "probands" and row.proband)

        def outcome(row, *hidden):
            return hazards.outcome(row, *hidden, is_given=is_given(row))

        def condition(row, *hidden):
            return outcome(row, *hidden) if is_given(row) else hazards.survival(row.entry, row, *hidden)

        value = chance_of(family, outcome, nodes, typed=True, **genes)
        value /= chance_of(family, condition, nodes, typed=is_proband, **genes)
        if not is_modelled:
            value *= chance_of(family, lambda *_: 1.0, nodes, typed=is_proband, **genes)
            value /= chance_of(family, lambda *_: 1.0, nodes, typed=True, **genes)
        found.append(np.log(value))
    return np.array(found)


def shift_of(model, coefficients, of_family, of_kinship):
    """Return `Hazards.shift` for the solver's `coefficients`, and each cause's loadings."""
    encoding = model._encoding
    sample = encoding.sample
    theta = np.reshape(coefficients, (sample.n_causes, -1))

    def shift(row, cause, subgroup, shared, own):
        design = np.array([1.0, row.x]) - encoding.centre
        return design @ sample.maps[subgroup] @ theta[cause] + of_family[cause] * shared + of_kinship[cause] * own

    return shift


def step_hazards(steps, levels, shift):
    """Return the hazards of an H that has these `levels` at these `steps`."""

    def level(time, cause, at_least_first=False):
        own = levels[steps.baseline == cause]
        count = (steps.times[steps.baseline == cause] <= time).sum()
        return own[max(count - 1, 0)] if count or at_least_first else -np.inf

    def jump(time, cause):
        return -np.expm1(level(time - 1e-9, cause) - level(time, cause))

    return Hazards(level, jump, shift, steps.n_baselines)


def incidence(causes=1):
    rates = {"rate": [0.2, 0.4]} if causes == 1 else {"onset": [0.1, 0.2], "death": [0.2, 0.1]}
    return pd.DataFrame({"age": [0.0, 1.0], **rates})


FAMILY, KINSHIP = "x + (1 | family)", "x + (1 | kinship(id))"
PROBAND = {"proband": "proband"}
# The options of `people`, the terms, and those of `model_of`.
CASES = {
    "dominant": ({}, "x", {}),
    "recessive, with late entry": ({"late": True}, "x", {"inheritance": "recessive"}),
    "three genotypes, and a family's effect": ({}, FAMILY, {"inheritance": "codominant"}),
    "probands, two causes and late entry": ({"late": True, "causes": 2}, FAMILY, PROBAND),
    "probands": ({}, FAMILY, PROBAND),
    "probands and an estimated frequency": ({}, FAMILY, PROBAND | {"frequency": None}),
    "probands and one subgroup": ({}, FAMILY, PROBAND | {"inheritance": None}),
    "retrospective": ({"causes": 2}, FAMILY, PROBAND | {"incidence": incidence(2), "frequency": None}),
    "kinship": ({}, KINSHIP, {"inheritance": None}),
    "kinship, probands and late entry": ({"late": True}, KINSHIP, PROBAND | {"inheritance": None}),
    "kinship beside a family's effect": ({}, f"{FAMILY} + (1 | kinship(id))", PROBAND | {"inheritance": None}),
    "kinship beside a family's effect, with two causes": (
        {"causes": 2},
        f"{FAMILY} + (1 | kinship(id))",
        {"inheritance": None},
    ),
    "kinship and a gene, from the population": ({}, KINSHIP, {}),
    "kinship beside a gene": ({}, KINSHIP, PROBAND | {"frequency": None}),
}


def expected(name, rows, hazards, frequency):
    """Return `log_likelihoods` for one of the cases."""
    _, terms, options = CASES[name]
    is_estimated = options.get("frequency", FREQUENCY) is None
    return log_likelihoods(
        rows,
        hazards,
        has_shared="family" in terms,
        has_kinship="kinship" in terms,
        given="everyone" if "incidence" in options else "probands" if "proband" in options else "nobody",
        is_modelled=is_estimated or "incidence" in options,
        inheritance=options.get("inheritance", "dominant"),
        frequency=frequency if is_estimated else FREQUENCY,
    )
