"""PyMC variables whose density and draws are given as functions of named values.

`pymc.CustomDist` cannot do this, since the shape of a data set's outcomes does not follow from its parameters'.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from bayesclust._problems import DataError
from bayesclust._quiet import quiet_import
from bayesclust._types import Tensor
from bayesclust.bayes.tensors import pm, pt, pytensor
from frequentist.arrays import Array

with quiet_import():
    from pymc.distributions.distribution import _support_point
    from pymc.logprob.abstract import _logprob
    from pytensor.tensor.random.op import RandomVariable

Parameters: TypeAlias = dict[str, Tensor]
Draw: TypeAlias = Callable[[Parameters, np.random.Generator], Array]
LogDensity: TypeAlias = Callable[[Tensor, Parameters], Tensor]


class _Custom(RandomVariable):
    """Each variable has a subclass of its own, since PyTensor copies an operation from its class alone."""

    dtype = "float64"
    parameter_names: tuple[str, ...]
    draw: Draw
    log_density: LogDensity
    typical: Callable[[Parameters], Tensor]
    owner_of_variable: object

    def rng_fn(self, rng: np.random.Generator, *arguments: Array) -> Array:
        *parameters, _ = arguments
        return type(self).draw(dict(zip(self.parameter_names, parameters)), rng)


@_logprob.register(_Custom)
def _log_density(
    op: _Custom, values: list[Tensor], rng: Tensor, size: Tensor, *parameters: Tensor, **_: object
) -> Tensor:
    return type(op).log_density(values[0], dict(zip(op.parameter_names, parameters)))


@_support_point.register(_Custom)
def _typical(op: _Custom, variable: Tensor, rng: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
    return type(op).typical(dict(zip(op.parameter_names, parameters)))


def _variable(title: str, parameters: Parameters, shape: tuple[int, ...], members: Mapping[str, object]) -> Tensor:
    axes = [[f"p{place}_{axis}" for axis in range(value.ndim)] for place, value in enumerate(parameters.values())]
    inputs = ",".join(f"({','.join(own)})" for own in axes)
    output = ",".join(f"out{axis}" for axis in range(len(shape)))
    namespace = {
        "name": title,
        "signature": f"{inputs}->({output})",
        "_print_name": (title, rf"\operatorname{{{title}}}"),
        "_supp_shape_from_params": lambda self, dist_params, param_shapes=None: shape,
        "parameter_names": tuple(parameters),
        **members,
    }
    operation = type(f"{title}RV", (_Custom,), namespace)()
    return operation.make_node(pytensor.shared(np.random.default_rng()), None, *parameters.values()).default_output()


def add_observed(
    name: str,
    title: str,
    parameters: Parameters,
    *,
    observed: Tensor,
    dims: tuple[str, ...],
    log_likelihood: Callable[[Parameters], Tensor],
    draw: Draw,
    owner: object = None,
) -> None:
    """Add an observed variable to the model in context.

    Parameters
    ----------
    name, title
        The variable's name, and that of its distribution.
    parameters
        The variables that it depends on.
    observed, dims
        The data, as a constant or a shared variable, and the names of their axes.
    log_likelihood
        Returns the log-likelihood of each independent unit. It has spline bases built in, so is valid only for these
        data.
    draw
        Simulates new data from NumPy values of the parameters.
    owner
        What `owner_of` returns. It stays with the variable when PyMC copies a model.
    """
    own_values = _values_of(observed)

    def log_density(value: Tensor, given: Parameters) -> Tensor:
        if not np.array_equal(_values_of(value), own_values):
            raise DataError(f"The density of {name!r} is built for the model's own data. Make a new model for others.")
        return log_likelihood(given)

    members = {"log_density": log_density, "draw": draw, "typical": lambda _: observed, "owner_of_variable": owner}
    variable = _variable(title, parameters, own_values.shape, members)
    pm.modelcontext(None).register_rv(variable, name, observed=observed, dims=dims)


def _values_of(data: Tensor) -> Array:
    """Return the values of a constant or a shared variable; an empty array for any other variable."""
    return data.get_value(borrow=True) if hasattr(data, "get_value") else np.asarray(getattr(data, "data", []))


def owner_of(model: "pm.Model") -> object:
    """Return the `owner` of a model's observed variable, or None if it has no such variable."""
    owners = [getattr(variable.owner.op, "owner_of_variable", None) for variable in model.observed_RVs]
    return next((owner for owner in owners if owner is not None), None)


def add_latent(
    name: str, title: str, parameters: Parameters, *, shape: tuple[int, ...], log_density: LogDensity, draw: Draw
) -> Tensor:
    """Add a free variable that starts at zero. The arguments are as in `add_observed`."""
    members = {"log_density": log_density, "draw": draw, "typical": lambda _: pt.zeros(shape)}
    return pm.modelcontext(None).register_rv(_variable(title, parameters, shape, members), name)


def add_reparameterised(
    name: str,
    title: str,
    parameters: Parameters,
    *,
    shape: tuple[int, ...],
    dims: tuple[str, ...] | None,
    log_density: LogDensity,
    draw: Draw,
    to_sampled: Callable[[Tensor, Parameters], Tensor],
    from_sampled: Callable[[Tensor, Parameters], tuple[Tensor, Tensor]],
    start: Array | None = None,
) -> Tensor:
    """Add a free variable that is sampled under a reparameterisation, starting there from `start` or zero.

    `from_sampled` returns the variable and the log Jacobian. The other arguments are as in `add_observed`.
    """

    def named(inputs: tuple[Tensor, ...]) -> Parameters:
        _rng, _size, *values = inputs
        return dict(zip(parameters, values))

    class Coordinates(pm.distributions.transforms.Transform):
        name = "standard"
        ndim_supp = len(shape)

        def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
            return pt.specify_shape(to_sampled(value, named(inputs)), shape)

        def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
            return pt.specify_shape(from_sampled(value, named(inputs))[0], shape)

        def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
            return from_sampled(value, named(inputs))[1]

    def typical(given: Parameters) -> Tensor:
        return from_sampled(pt.zeros(shape) if start is None else pt.as_tensor(start), given)[0]

    variable = _variable(title, parameters, shape, {"log_density": log_density, "draw": draw, "typical": typical})
    return pm.modelcontext(None).register_rv(variable, name, dims=dims, default_transform=Coordinates())
