"""Reading a pedigree and its tests, as users really have them."""

import io

import family_oracle as oracle
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close

import bayesclust as bc

FILE = """family,id,father,mother,carrier,proband,age,status
a,1,0,0,,0,70,0
a,2,0,0,1,0,52,1
a,3,1,2,1,1,41,1
a,4,1,2,0,0,60,0
b,1,0,0,0,0,66,1
b,2,0,0,,0,80,0
b,3,1,2,1,1,35,1
b,4,1,2,,0,50,1
"""
PEOPLE = pd.read_csv(io.StringIO(FILE))


def changed(row, **values):
    people = PEOPLE.copy()
    people.loc[row, list(values)] = list(values.values())
    return people


def model(people=PEOPLE, terms="1", genotype=None, **options):
    options = {"pedigree": bc.Pedigree(people, family="family"), "proband": "proband"} | options
    genotype = genotype or bc.Genotype("carrier", allele_frequency=0.01)
    return bc.MixtureTransformation(f"Surv(age, status) ~ {terms}", people, membership=genotype, **options)


def test_kinship_is_half_the_correlation_of_genotypes_with_loops_twins_and_unknown_parents():
    rows = oracle.people(len(oracle.SHAPES))
    tree = bc.Pedigree(rows.sample(frac=1, random_state=0), family="family", twin="twin")
    for label, family in rows.groupby("family"):
        close(tree.kinship(label).loc[family["id"], family["id"]], oracle.relationship(family) / 2, abs=1e-12)


@pytest.mark.parametrize(
    "people",
    [
        PEOPLE.replace({"father": {0: np.nan}, "mother": {0: np.nan}}),
        PEOPLE.astype(str).replace({"father": {"0": " "}, "mother": {"0": ""}}),
        PEOPLE.astype({"id": "category", "father": "Int64", "mother": float}),
        pl.read_csv(io.StringIO(FILE)),
        pd.concat([PEOPLE, PEOPLE]),
    ],
)
def test_the_usual_spellings_give_one_pedigree(people):
    found = bc.Pedigree(people, family="family")
    pd.testing.assert_frame_equal(found.kinship("b"), bc.Pedigree(PEOPLE, family="family").kinship("b"))


def test_with_no_column_a_family_is_everyone_who_is_connected_and_ids_may_start_at_zero():
    people = {"id": [0, 1, 2, 3, 4], "father": [None, None, 0, None, None], "mother": [None, None, 1, None, None]}
    tree = bc.Pedigree(people | {"twin": [0, 0, 0, 7, 7]}, twin="twin")
    assert "2 families" in repr(tree)
    assert tree.kinship(0).loc[2, 0] == 0.25 and tree.kinship(3).loc[3, 4] == 0.5


def test_a_parent_who_is_not_listed_is_a_founder_who_links_their_children():
    with pytest.warns(bc.DataWarning, match="parent 1 in family 'a' has no row"):
        tree = bc.Pedigree(PEOPLE.drop(index=0), family="family")
    assert tree.kinship("a").loc[3, 4] == 0.25


@pytest.mark.parametrize(
    ("people", "options", "message"),
    [
        (changed(0, father=3), {}, "Each of (1, 3|3, 1) in family 'a' is their own ancestor"),
        (changed(7, father=4), {}, "Each of 4 in family 'b' is their own ancestor"),
        (changed(3, father=2, mother=1), {}, "1, 2 in family 'a' is both a father and a mother"),
        (changed(3, id=3, father=0), {}, "rows of 3 in family 'a' differ in their parents"),
        (changed(3, father=0), {"family": None}, "numbered within families, give family="),
        (changed(0, id=0), {}, "0 in family 'a' is a person's id, and also stands for an unknown parent"),
        (PEOPLE.assign(id=range(1, 9)), {}, "parent 1, 2 in family 'b' is listed in another family"),
        (PEOPLE.assign(id="00" + PEOPLE["id"].astype(str)), {}, "differs from a listed id only by"),
        (PEOPLE.assign(twin=[0, 1, 1, 0] * 2), {"twin": "twin"}, "twins 2, 3 in family 'a'.* have different parents"),
        (changed(2, id=np.nan), {}, "missing values in people"),
        (PEOPLE, {"father": "dad"}, "no column 'dad'"),
    ],
)
def test_a_pedigree_that_cannot_be_is_refused_by_name(people, options, message):
    with pytest.raises(bc.DataError, match=message):
        bc.Pedigree(people, **{"family": "family"} | options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model(changed(5, carrier=0)), "genotypes of 1, 2, 3 in family 'b' break Mendel's rules"),
        (lambda: model(changed(6, proband=0)), "families 'b' have no proband"),
        (lambda: model(changed(0, carrier=9)), "'carrier' is '9' in rows 0"),
        (lambda: model(changed(0, proband=2)), "'proband' must be 1 for a proband"),
        (lambda: model(PEOPLE.assign(carrier=np.nan)), "blank in every row"),
        (lambda: model(genotype=bc.Genotype("carrier", inheritance="recessive")), "needs the numbers of copies"),
        (lambda: model(pedigree=None), "A Genotype needs the parents"),
        (lambda: model(pedigree=PEOPLE), "must be a bayesclust.Pedigree"),
        (
            lambda: model(pedigree=bc.Pedigree(PEOPLE.drop(index=7), family="family")),
            "4 in family 'b' of the data is not",
        ),
        (lambda: model(terms="carrier"), "cannot be a term too"),
        (lambda: model(terms="(1 | father)"), "groups of 'father' must be the families"),
        (lambda: model(terms="(1 + id | family)"), "random terms can only be"),
        (lambda: model(terms="(1 | kinship(family))"), r"write \(1 \| kinship\(id\)\)"),
        (lambda: model(weights="id"), "do not go with weights="),
        (lambda: model(PEOPLE.assign(status=PEOPLE["proband"])), "Only probands have events"),
        (lambda: model(proband=None, incidence={"age": [0], "rate": [0.001]}), "needs membership=.* and proband="),
        (lambda: model(incidence={"age": [0, 40], "rate": [5, 120]}), "divide a registry's by 100,000"),
        (lambda: model(incidence={"age": [0], "rate": [0.001], "male": [1]}), r"Write strata\(male\)"),
        (lambda: model().fit(method="paper"), "do not go with method='em'"),
        (lambda: bc.MixedOdds("Surv(age, status) ~ (1 | kinship(id))", PEOPLE), "belongs in the main formula"),
        (
            lambda: bc.MixtureTransformation("Surv(age, status) ~ 1", PEOPLE, proband="proband"),
            "needs to know the families",
        ),
        (lambda: bc.MixtureTransformation("Surv(age, status) ~ (1 | kinship(id))", PEOPLE), "needs the parents"),
    ],
)
def test_a_model_that_cannot_be_is_refused_by_name(build, message):
    with pytest.raises(bc.DataError, match=message):
        build()


@pytest.mark.filterwarnings("ignore:Dropped:bayesclust.DataWarning")
def test_kinship_needs_relatives_who_are_not_all_equally_related():
    def build(ids, terms):
        people = PEOPLE.assign(age=PEOPLE["age"].where(PEOPLE["id"].isin(ids)))
        tree = bc.Pedigree(people, family="family")
        return bc.MixtureTransformation(f"Surv(age, status) ~ {terms}", people, pedigree=tree)

    with pytest.raises(bc.DataError, match="No two people with an outcome are related"):
        build([1, 2], "(1 | kinship(id))")
    with pytest.raises(bc.DataError, match="equally related"):
        build([3, 4], "(1 | family) + (1 | kinship(id))")


def test_too_many_loops_are_refused_by_name():
    """Each of twelve men has a child with each of twelve women."""
    couples = [(0, 0)] * 24 + [(1 + man, 13 + woman) for man in range(12) for woman in range(12)]
    people = pd.DataFrame(couples, columns=["father", "mother"]).assign(family="tangle", id=range(1, 169), carrier=0)
    people = people.assign(age=people["id"], status=1)
    with pytest.raises(bc.DataError, match=r"too many loops .* around \d+, .* in family 'tangle'"):
        model(people, proband=None)


@pytest.mark.parametrize("words", [(False, True), ("no", "Yes"), ("other", "carrier")])
def test_carriers_may_be_written_in_words(words):
    people = PEOPLE.assign(carrier=PEOPLE["carrier"].map(dict(enumerate(words))))
    close(model(people)._encoding.sample.membership, model()._encoding.sample.membership, abs=1e-12)


def test_a_proband_with_no_age_is_warned_of_and_keeps_their_test():
    with pytest.warns(bc.DataWarning) as caught:
        found = model(changed(6, age=np.nan))
    assert "stay in the pedigree" in str(caught[0].message) and "1 probands have no complete row" in str(
        caught[1].message
    )
    # Their father is no carrier, so their mother is one.
    close(found._encoding.sample.membership[5], [0, 1], abs=1e-12)


def test_a_family_is_drawn_in_generations_with_nobody_hidden():
    rows = oracle.people(len(oracle.SHAPES))
    tree = bc.Pedigree(rows, family="family", twin="twin")
    for label, family in rows.groupby("family"):
        (axes,) = tree.plot(label, affected="status", proband="proband", note="copies").axes
        places = {int(text.get_text().split()[0]): text.xy for text in axes.texts if text.get_text()}
        assert len(set(places.values())) == len(family)
        assert all(places[row.father][1] > places[row.id][1] for row in family.itertuples() if row.father)
