"""The routes, how a test takes one whatever it costs, and how it checks that it did."""

import contextlib

from markovgls._solve.route import forced_route

ROUTES = ("state", "band", "iterative")
# Of the names in `dense`, those that have no state, or too many states at some tolerance.
WITHOUT_STATE = ("spherical", "user", "user product", "function", "quasi-periodic")


def taking(route):
    """None is the route that the library chooses."""
    return contextlib.nullcontext() if route is None else forced_route(route)


def route_of(res):
    outcome = res._fit.outcome
    return outcome.route if outcome.is_blue and outcome.route in ROUTES else "iterative"


def route_of_likelihood(llf):
    name = llf._objective.route.engine.name
    return name if name in ROUTES else "iterative"


def serving(name):
    """The routes that serve a covariance of `dense`."""
    return ROUTES[name in WITHOUT_STATE :]
