from epifork.symbolic.results import Proof


def prove(equations, free):
    return Proof()
