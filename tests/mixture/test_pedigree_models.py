"""Fits to families, and with an estimated membership: against known truths and simpler models, and all that follows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from family_oracle import FAMILY, KINSHIP, PROBAND, model_of, people
from helpers import close, hessian, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit

import bayesclust as bc
from frequentist.mixture import given_family

pytestmark = pytest.mark.filterwarnings("ignore:Dropped:bayesclust.DataWarning")
GENOTYPE = bc.Genotype("carrier", allele_frequency=0.02)
FOUND = bc.simulate.families(300, seed=1)


def model(data, terms="male + (1 | family)", **options):
    options = {"membership": GENOTYPE, "proband": "proband"} | options
    tree = bc.Pedigree(data, family="family")
    return bc.MixtureTransformation(f"Surv(age, status) ~ {terms}", data, pedigree=tree, **options)


def penetrance(fit):
    return fit.predict({"male": 0}, times=[70], subgroup="carrier").iloc[0]


def true_penetrance(simulated):
    return simulated.truth.query("subgroup == 'carrier' and time == 70")["truth"].item()


@pytest.fixture(scope="module")
def found():
    return model(FOUND.data).fit()


def test_conditioning_on_probands_finds_the_penetrance_that_their_relatives_overstate(found):
    truth = true_penetrance(FOUND)
    assert abs(penetrance(found)["estimate"] - truth) < 2.5 * penetrance(found)["se"]
    with pytest.warns(bc.BiasWarning, match="Relatives are more alike"):
        without_effect = model(FOUND.data, "male").fit()
    assert penetrance(without_effect)["lower"] > truth


def test_the_retrospective_fit_maximises_the_chance_of_the_tests_with_the_table_held_exactly():
    clinic = bc.simulate.families(150, found_by="cases", family_sd=0.0, seed=3)
    rows = clinic.data
    # Each family is two parents and then four children.
    copies = np.array(list(itertools.product(range(3), repeat=6)))
    from_father, from_mother = copies[:, :1] / 2, copies[:, 1:2] / 2
    both = from_father * from_mother
    of_children = np.choose(
        copies[:, 2:], [1 - from_father - from_mother + both, from_father + from_mother - 2 * both, both]
    )
    prior = stats.binom.pmf(copies[:, :2], 2, 0.02).prod(axis=1) * of_children.prod(axis=1)
    status, tests, proband = (rows[name].to_numpy(float).reshape(-1, 1, 6) for name in ("status", "carrier", "proband"))
    agrees = np.isnan(tests) | (tests == (copies > 0))
    of_population = np.zeros(len(rows))
    for male, table in clinic.incidence.groupby("male"):
        edges = np.append(table["age"], 200)
        own = np.interp(rows["age"], edges, np.append(0, np.cumsum(np.diff(edges) * table["rate"])))
        of_population += own * (rows["male"] == male).to_numpy()

    def deviance(effect):
        grid = np.linspace(0, 2, 20_000)
        averaged = -np.log(0.98**2 * np.exp(-grid) + (1 - 0.98**2) * np.exp(-grid * np.exp(effect)))
        hazard = np.interp(of_population, averaged, grid).reshape(-1, 1, 6)
        mass = prior * np.exp(((status * effect - hazard * np.expm1(effect)) * (copies > 0)).sum(axis=2))
        given = (mass * (agrees | (proband == 0)).all(axis=2)).sum(axis=1)
        return -np.log((mass * agrees.all(axis=2)).sum(axis=1) / given).sum()

    fit = model(rows, "strata(male)", incidence=clinic.incidence).fit()
    close(fit.summary()["estimate"], [optimize.minimize_scalar(deviance, bounds=(1, 4)).x], abs=0.02)


def test_the_retrospective_likelihood_finds_it_in_families_of_several_cases():
    clinic = bc.simulate.families(300, found_by="cases", family_sd=0.0, seed=1)
    truth = true_penetrance(clinic)
    fit = model(clinic.data, "strata(male)", incidence=clinic.incidence).fit()
    assert abs(penetrance(fit)["estimate"] - truth) < 2.5 * penetrance(fit)["se"]
    assert penetrance(model(clinic.data, "strata(male)").fit())["lower"] > truth
    # Averaged over the subgroups, the fit has the table's risk.
    risks = fit.predict({"male": 1}, times=[70])["estimate"]
    close(
        risks @ [0.98**2, 1 - 0.98**2],
        -np.expm1(-5 * clinic.incidence.query("male == 1 and age < 70")["rate"].sum()),
        rel=0.01,
    )
    assert fit.bootstrap(3, seed=1, progress=False).n_failed == 0


@pytest.mark.parametrize("whole_years", [False, True])
def test_one_typed_proband_and_one_relative_each_give_the_answer_of_stated_probabilities(whole_years):
    rng = np.random.default_rng(0)
    copies = rng.choice(3, 400, p=[0.5, 0.45, 0.05])
    chance = bc.carrier_probability(copies, "parent", 0.1)
    onset = 60 * rng.weibull(3, 400) / np.exp(0.4 * (rng.random(400) < chance))
    age = np.minimum(onset, rng.uniform(40, 90, 400))
    parents = pd.DataFrame(
        {"family": range(400), "id": 1, "age": np.ceil(age) if whole_years else age, "status": onset == age}
    )
    probands = pd.DataFrame({"family": range(400), "id": 2, "mother": 1, "carrier": copies})
    everyone = pd.concat([parents, probands]).assign(father=0)
    inherited = model(everyone, "1", membership=bc.Genotype("carrier", allele_frequency=0.1), proband=None).fit()
    stated = bc.MixtureTransformation(
        "Surv(age, status) ~ 1", parents.assign(p=chance, q=1 - chance), membership={"other": "q", "carrier": "p"}
    ).fit()
    same_numbers(inherited.summary(), stated.summary(), 1e-4)
    same_numbers(*(own.predict({"x": 0}, times=[50, 70]) for own in (inherited, stated)), 1e-4)
    close(inherited.log_likelihood, stated.log_likelihood, abs=1e-6)
    of_parents = inherited.predict(kind="membership").iloc[:800]
    close(of_parents["estimate"], stated.predict(kind="membership")["estimate"], abs=1e-4)
    # A family's prediction lets H vary only at some knots.
    close(of_parents["se"], stated.predict(kind="membership")["se"], rel=0.05, abs=1e-3)


def test_with_no_effect_and_known_subgroups_conditioning_only_leaves_the_probands_out():
    data = bc.simulate.families(100, family_sd=0.0, seed=2).data
    with_probands = bc.MixtureTransformation(
        "Surv(age, status) ~ male", data, cluster="family", proband="proband"
    ).fit()
    without = bc.MixtureTransformation("Surv(age, status) ~ male", data.query("proband == 0"), cluster="family").fit()
    same_numbers(with_probands.summary(), without.summary(), 1e-4)


def test_kinship_among_identical_twins_is_a_shared_frailty():
    pairs = bc.simulate.multicentre(400, centres=1, centre_sd=0.0, family_size=2, family_sd=1.0, seed=1).data
    pairs = pairs.assign(person=range(1, 401), father=0, mother=0, twin=1)
    tree = bc.Pedigree(pairs, id="person", family="family", twin="twin")
    by_kinship = bc.MixtureTransformation(
        "Surv(time, status) ~ trt + (1 | kinship(person))", pairs, pedigree=tree
    ).fit()
    shared = bc.MixtureTransformation("Surv(time, status) ~ trt + (1 | family)", pairs).fit()
    same_numbers(by_kinship.summary(), shared.summary(), 0.01)

    sd = by_kinship.summary().iloc[-1][["estimate", "lower", "upper"]].to_numpy(float)
    close(by_kinship.heritability().iloc[0][["estimate", "lower", "upper"]], sd**2 / (sd**2 + np.pi**2 / 6), abs=1e-6)
    time = pairs["time"].median()
    concordance = by_kinship.twin_concordance({"trt": 0}, times=[time]).set_index("twins")
    same_numbers(concordance.loc[["unrelated"]], by_kinship.predict({"trt": 0}, times=[time]), 2e-3)
    first, other = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**14)).T
    level = by_kinship.baseline([time])["estimate"].item()
    one, fraternal = (-np.expm1(-np.exp(level + sd[0] * own)) for own in (first, first / 2 + np.sqrt(0.75) * other))
    close(concordance["estimate"].iloc[1:], np.mean([one**2, one * fraternal], axis=1) / one.mean(), abs=1e-3)


@pytest.mark.study
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), terms=st.sampled_from([FAMILY, KINSHIP]))
def test_order_labels_units_and_cut_rows_do_not_matter(seed, terms):
    rows = people(42, late=True)
    rng = np.random.default_rng(seed)
    names = dict(enumerate(rng.permutation(list("abcdefgh")), start=1)) | {0: ""}
    other = rows.assign(**{name: rows[name].map(names) for name in ("id", "father", "mother")})
    other = other.assign(
        family="f" + (100 - rows["family"]).astype(str), age=12 * rows["age"], entry=12 * rows["entry"]
    )
    is_cut = other["age"].notna() & (rng.random(len(rows)) < 0.5)
    middle = (other["entry"] + other["age"]) / 2
    pieces = [other.assign(entry=other["entry"].mask(is_cut, middle)), other.assign(age=middle, status=0)[is_cut]]
    other = pd.concat(pieces).sample(frac=1, random_state=seed)
    first, second = (model_of(own, terms, **PROBAND).fit() for own in (rows, other))
    same_numbers(first.summary().iloc[:2], second.summary().iloc[:2], 2e-3)
    close(first.summary()["estimate"], second.summary()["estimate"], abs=2e-3)


def test_a_pedigree_that_nothing_reads_changes_nothing():
    plain = bc.MixtureTransformation("Surv(age, status) ~ male", FOUND.data).fit()
    same_numbers(model(FOUND.data, "male", membership=None, proband=None).fit().summary(), plain.summary(), 0.0)


def test_a_new_family_and_a_typed_relative(found):
    family = FOUND.data.query("family == 1")
    own = found.predict_relative(4, horizon=[10])
    same_numbers(found.predict_relative(4, family.drop(columns=["family", "proband"]), horizon=[10]), own, 1e-4)
    assert own["lower"].item() < own["estimate"].item() < own["upper"].item()
    # With no relatives, a typed person has their subgroup's risk.
    alone = {"id": [1], "father": [0], "mother": [0], "male": [0], "age": [40], "status": [0], "carrier": [1]}
    same_numbers(
        found.predict_relative(1, alone, times=[70]),
        found.predict({"male": 0, "carrier": 1}, times=[70], landmark=40),
        2e-3,
    )
    with pytest.raises(bc.DataError, match="3 in family 1 has had an event already"):
        found.predict_relative(3)
    with pytest.raises(bc.DataError, match="has no complete row"):
        found.predict_relative(1, alone | {"age": [None]})


@pytest.mark.study
def test_contrasts_tables_the_bootstrap_and_influence_follow(found):
    risks = found.predict({"male": 0}, times=[70])["estimate"].to_numpy()
    contrast = found.contrast({"male": 0, "subgroup": "carrier"}, reference={"subgroup": "other"}, times=[70])
    close(contrast.set_index("term")["estimate"]["risk difference"], risks[1] - risks[0], abs=1e-9)
    averaged = found.contrast({"male": 1}, reference={"male": 0}, times=[70], average=True)
    assert set(averaged["subgroup"]) == {"other", "carrier"}
    assert "carrier" in str(found.table())
    replicated = found.bootstrap(20, seed=1, progress=False)
    assert replicated.n_failed == 0
    close(replicated.summary()["se"], found.summary()["se"], rel=0.5)
    assert np.isfinite(replicated.predict_relative(4, horizon=[10])["lower"]).all()
    assert len(bc.compare(found, replicated).table) > 0
    assert found.influence("male").index.name == "family"
    assert len(found.random_effects()) == 300 and found.test("sd(Intercept)")["p_value"].item() < 1e-4
    assert len(found.test_constancy()) == 3
    with pytest.raises(bc.DataError, match="Found families are no such sample"):
        found.accuracy(times=[60])
    with pytest.raises(bc.DataError, match=r"^Scores need a risk"):
        bc.cross_validate(model(FOUND.data), times=[60])


@pytest.mark.parametrize("terms", [FAMILY, KINSHIP])
def test_residuals_sum_to_zero_when_nobody_is_given(terms, monkeypatch):
    fit = model_of(people(70), terms).fit()
    # The score is zero under the fit's own rule, and residuals take a finer one.
    monkeypatch.setitem(given_family.KINSHIP_NODES, 1, fit._state.facts.nodes)
    close(fit.residuals()["residual"].sum(), 0.0, abs=0.02)


def test_a_default_file_holds_no_pedigree_and_needs_the_same_one(tmp_path):
    data = FOUND.data.iloc[:600].copy()
    for name in ("id", "father", "mother", "family"):
        data[name] = data[name].map(lambda number: f"Zq{number}x" if number else "")
    estimated = {"membership": bc.Genotype("carrier")}
    fit = model(data, **estimated).fit()
    fit.save(tmp_path / "fit.nc")
    assert b"Zq1x" not in (tmp_path / "fit.nc").read_bytes() and b"father" not in (tmp_path / "fit.nc").read_bytes()
    same_numbers(bc.load(tmp_path / "fit.nc").summary(), fit.summary())
    loaded = model(data.iloc[::-1], **estimated).load(tmp_path / "fit.nc")
    same_numbers(*(own.predict_relative("Zq4x", horizon=[5]) for own in (loaded, fit)), 1e-4)
    data.loc[5, "father"] = ""
    with pytest.raises(bc.DataError, match="other data or options"):
        model(data, **estimated).load(tmp_path / "fit.nc")


def labelled(n, seed):
    """Those with an event are far more often labelled, so the labelled rows alone overstate the risky subgroup."""
    rng = np.random.default_rng(seed)
    z, x = rng.normal(size=(2, n))
    is_high = rng.random(n) < expit(-1 + z)
    onset = rng.exponential(size=n) / np.exp(0.5 * x + 1.5 * is_high)
    time = np.minimum(onset, rng.uniform(0, 0.8, n))
    label = np.where(rng.random(n) < np.where(onset == time, 0.7, 0.15), np.where(is_high, "severe", "mild"), None)
    return pd.DataFrame({"time": time, "status": onset == time, "x": x, "z": z, "kind": label})


def with_membership(rows):
    return bc.MixtureTransformation("Surv(time, status) ~ x", rows, membership=bc.Membership("kind ~ z"))


def test_an_estimated_membership_maximises_a_likelihood_written_by_hand_and_has_its_errors():
    rows = labelled(60, 1)
    events = np.sort(rows["time"][rows["status"]])
    new = pd.DataFrame({"x": [0.3], "z": [0.5], "kind": [None], "time": [events[10]], "status": [False]})

    def joint(own, values):
        """Return each row's chance of its outcome and of each subgroup, as (2, rows)."""
        jumps = np.exp(values[4:])
        ratio = np.exp(values[0] * own["x"].to_numpy() + values[1] * np.arange(2)[:, None])
        step = np.searchsorted(events, own["time"], side="right")
        hazard = np.where(own["status"], np.append(1.0, jumps)[step] * ratio, 1.0)
        severe = expit(values[2] + values[3] * own["z"].to_numpy())
        may_be = np.array([own["kind"] != "severe", own["kind"] != "mild"])
        return may_be * [1 - severe, severe] * hazard * np.exp(-np.append(0, jumps.cumsum())[step] * ratio)

    def log_likelihood(values):
        return np.log(joint(rows, values).sum(axis=0)).sum()

    best = optimize.minimize(lambda values: -log_likelihood(values), np.append(np.zeros(4), np.full(len(events), -4.0)))
    covariance = np.linalg.inv(-hessian(log_likelihood, best.x))
    fit = with_membership(rows).fit()
    close(fit.summary()["estimate"], best.x[:4], abs=1e-3)
    close(fit.summary()["se"], np.sqrt(np.diag(covariance)[:4]), rel=2e-3)
    close(fit.log_likelihood, -best.fun, abs=1e-5)
    for table, function in [
        (fit.predict(new, times=[events[10]]), lambda values: 1 - joint(new, values).sum()),
        (
            fit.predict(new, kind="membership", subgroup="severe"),
            lambda values: joint(new, values)[1, 0] / joint(new, values).sum(),
        ),
    ]:
        slopes = optimize.approx_fprime(best.x, function)
        close(table[["estimate", "se"]].iloc[0], [function(best.x), np.sqrt(slopes @ covariance @ slopes)], rel=3e-3)


def test_an_estimated_membership_is_right_when_labels_depend_on_the_outcome(tmp_path):
    rows = labelled(3000, 2)
    fit = with_membership(rows).fit()
    summary = fit.summary()
    assert (np.abs(summary["estimate"] - [0.5, 1.5, -1, 1]) < 3 * summary["se"]).all()
    assert fit.summary(exponentiate=True)["measure"].tolist()[2:] == ["coefficient", "odds ratio"]
    close(fit.test("membership:z")["statistic"], (summary["estimate"][3] / summary["se"][3]) ** 2, rel=1e-6)
    assert fit.predict({"x": 0}, times=[0.3])["subgroup"].tolist() == ["mild", "severe"]
    assert len(fit.contrast({"x": 1}, reference={"x": 0}, times=[0.3], average=True)) > 0
    assert fit.accuracy(labelled(300, 3), times=[0.3])["estimate"].notna().all()
    assert "membership" in str(fit.table()).lower()
    close(fit.residuals()["residual"].sum(), 0.0, abs=1e-3)
    assert fit.bootstrap(3, seed=1, progress=False).n_failed == 0
    fit.save(tmp_path / "fit.nc")
    same_numbers(with_membership(rows).load(tmp_path / "fit.nc").summary(), summary)
    with pytest.raises(bc.DataError, match="must label some rows of each subgroup"):
        with_membership(rows.replace({"kind": {"mild": None}}))


def test_an_incidence_must_cover_the_events_and_have_relatives_tests_to_explain():
    clinic = bc.simulate.families(60, found_by="cases", family_sd=0.0, seed=1)
    rows, table = clinic.data, clinic.incidence
    for short in (table.query("age <= 30"), table.query("age < 30 or age > 70"), table.query("age >= 50")):
        with pytest.raises(bc.DataError, match="no band near the ages"):
            model(rows, "strata(male)", incidence=short)
    with pytest.raises(bc.DataError, match="per person"):
        model(rows, "strata(male)", incidence=table.assign(rate=100 * table["rate"]))
    with pytest.raises(bc.DataError, match="Only probands have been tested"):
        model(rows.assign(carrier=rows["carrier"].where(rows["proband"] == 1)), "strata(male)", incidence=table)
    with pytest.warns(bc.DataWarning, match="probands have no complete row"):
        women = rows.assign(age=rows["age"].where(rows["male"] == 0))
        fits = [model(women, "strata(male)", incidence=own).fit() for own in (table, table.query("male == 0"))]
    same_numbers(*(fit.summary() for fit in fits), 1e-9)


def test_what_is_blank_in_a_proband_or_an_affected_relative_is_warned_of(found):
    with pytest.warns(bc.DataWarning, match="1 probands have no test"):
        model(FOUND.data.assign(carrier=FOUND.data["carrier"].mask(FOUND.data["id"] == 3)))
    family = FOUND.data.query("family == 1")
    with pytest.warns(bc.DataWarning, match="lack an age or a covariate"):
        found.predict_relative(4, family.assign(age=family["age"].mask(family["id"] == 3)), times=[70])
    with pytest.raises(bc.DataError, match="at least one relative"):
        found.predict_relative([])


def test_numbers_in_a_new_family_are_copies_however_the_models_tests_were_written():
    rows = people(70)
    logical = rows.assign(copies=rows["copies"].map({0: False, 1: False, 2: True}))
    fit = model_of(logical, FAMILY, inheritance="recessive").fit()
    family = {"id": [1, 2, 3], "father": [0, 0, 1], "mother": [0, 0, 2], "copies": [1, 1, None]}
    chances = fit.predict(family | {"x": 0, "age": None, "status": None}, kind="membership", subgroup="carrier")
    close(chances["estimate"], [0, 0, 0.25], abs=1e-9)


@pytest.mark.parametrize(("identical", "other"), [(1, 0), ("yes", "No"), ("MZ", "DZ"), (True, False)])
def test_twins_are_read_as_they_are_usually_marked(identical, other):
    rows = {"id": range(1, 7), "father": [0, 0, 1, 1, 1, 1], "mother": [0, 0, 2, 2, 2, 2]}
    tree = bc.Pedigree(rows | {"twin": [other, other, identical, identical, other, other]}, twin="twin")
    assert [tree.kinship().loc[pair] for pair in [(1, 2), (3, 4), (5, 6)]] == [0, 0.5, 0.25]
    with pytest.raises(bc.DataError, match="each other's identical twins"):
        bc.Pedigree(rows | {"twin": "none"}, twin="twin")
