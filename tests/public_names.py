"""Every public class, function and method."""

import inspect
import typing

import bayesclust as bc
from bayesclust.results.report.paper_table import PaperTable


def public_classes_and_functions():
    """Return the public names, and the classes of the package that any of them returns."""
    found = [getattr(module, name) for module in (bc, bc.datasets, bc.errors, bc.simulate) for name in module.__all__]
    found = [item for item in found if callable(item)]
    for model in (bc.RobustOdds, bc.MixtureTransformation, bc.JointModel):
        found += [model._fit_class, model._posterior_class]
    for function in (bc.compare, bc.cross_validate, bc.hausman, bc.load, bc.simulation_study):
        found.append(typing.get_type_hints(function)["return"])
    return [*found, PaperTable]


def documented():
    """Return each public thing once, under the name where it is defined."""
    found = {}
    for item in public_classes_and_functions():
        for owner in inspect.getmro(item) if inspect.isclass(item) else [item]:
            if owner is item:
                found[item.__qualname__] = item
            if inspect.isclass(owner) and owner.__module__.startswith("bayesclust"):
                for name, member in vars(owner).items():
                    if inspect.isfunction(member) and not name.startswith("_"):
                        found[inspect.unwrap(member).__qualname__] = inspect.unwrap(member)
    return found


DOCUMENTED = documented()
