"""PyMC models that a user has added to."""

from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.model.transform.optimization import freeze_dims_and_data

from bayesclust._problems import DataError, listing
from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Counterpart
from bayesclust.bayes.custom_variable import owner_of
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.tensors import graph_work, pm
from bayesclust.data.encoding import Encoding


def counterpart_of(pymc_model: object, encoding: Encoding) -> Counterpart:
    """Return the counterpart that built a user's model, after checking its data and that it can be sampled."""
    counterpart = owner_of(pymc_model) if isinstance(pymc_model, pm.Model) else None
    if not isinstance(counterpart, Counterpart):
        raise DataError("pymc_model must be a model from to_pymc(), to which you may add. It must keep its outcomes.")
    assert isinstance(pymc_model, pm.Model)
    theirs = counterpart.encoding
    if (theirs.source.model, theirs.source.fingerprint) != (encoding.source.model, encoding.source.fingerprint):
        raise DataError("pymc_model was built from another formula or other data. Use this model's own to_pymc().")
    if pymc_model.discrete_value_vars:
        discrete = listing(variable.name for variable in pymc_model.discrete_value_vars)
        raise DataError(f"The sampler needs continuous variables, and {discrete} is discrete. Sum it out.")
    return counterpart


def fixed_copy(own: "pm.Model", extended: "pm.Model") -> "pm.Model":
    """Return a frozen copy of a user's model, after checking that it keeps every variable of our `own`."""
    replaced = []
    for kind in ("free_RVs", "observed_RVs", "deterministics"):
        names = {variable.name for variable in getattr(extended, kind)}
        replaced += [variable.name for variable in getattr(own, kind) if variable.name not in names]
    if replaced:
        raise DataError(
            f"pymc_model may add variables, but has replaced {listing(replaced)}. To hold a term at a value, give it a"
            " narrow prior through Priors(terms=)."
        )
    if any(start is not None for start in extended.rvs_to_initial_values.values()):
        raise DataError("PyMC cannot copy a model whose variables have an initval. Leave those out.")
    with graph_work():
        return freeze_dims_and_data(extended)


def added_evidence(own: "pm.Model", extended: "pm.Model") -> list[Tensor]:
    """Return the potentials and observed variables that a user added. For the model's own data they act as priors."""
    return [each for each in [*extended.observed_RVs, *extended.potentials] if each.name not in own.named_vars]


def reweights_prior(counterpart: Counterpart, extended: "pm.Model | None") -> bool:
    """Tell whether a user has added anything that draws from the prior would ignore."""
    return extended is not None and bool(added_evidence(counterpart.model().model, extended))


def with_likelihood_of(own: "pm.Model", extended: "pm.Model") -> "pm.Model":
    """Return a copy of a user's model whose observed variables are those of `own`, which may have a finer grid."""
    operations = {
        type(extended[each.name].owner.op): each.owner.op for each in own.observed_RVs if each.name in extended
    }
    with graph_work():
        graph, _ = fgraph_from_model(extended)
        for node in graph.toposort():
            if type(node.op) in operations:
                graph.replace_all(zip(node.outputs, operations[type(node.op)].make_node(*node.inputs).outputs))
        return model_from_fgraph(graph)


def added_priors(own: "pm.Model", extended: "pm.Model") -> list[PriorRow]:
    """Describe the variables and potentials that a user added, each of which bears on the posterior."""
    rows = []
    for variable in [*extended.basic_RVs, *extended.potentials]:
        if variable.name in own.named_vars:
            continue
        law = "a potential"
        if variable in extended.basic_RVs:
            law = pm.printing.str_for_dist(variable).partition(" ~ ")[2]
        rows.append(
            PriorRow(variable.name, f"{law}, observed" if variable in extended.observed_RVs else law, "pymc_model")
        )
    return rows
