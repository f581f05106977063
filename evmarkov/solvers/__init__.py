"""Solvers take a linear system in the generator of a chain, and return a vector. They know nothing of events.

`problem` defines what a solver is asked and what it must offer. `elimination` holds the methods that factor the
generator, and `iterative` those that improve a vector step by step. `auto` chooses among them, by the estimates in
`costs`, and `registry` finds a solver by its name.

No solver vouches for its vector. The analysis that asked for it works out the error.
"""

from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.direct import Direct
from evmarkov.solvers.elimination.gth import Gth
from evmarkov.solvers.elimination.qbd import Qbd
from evmarkov.solvers.iterative.bicgstab import BiCGStab
from evmarkov.solvers.iterative.gauss_seidel import GaussSeidel
from evmarkov.solvers.iterative.gmres import Gmres
from evmarkov.solvers.iterative.jacobi import Jacobi
from evmarkov.solvers.iterative.multilevel import Multilevel
from evmarkov.solvers.iterative.power import Power
from evmarkov.solvers.problem import Problem, Solver

__all__ = [
    "Auto",
    "BiCGStab",
    "Direct",
    "GaussSeidel",
    "Gmres",
    "Gth",
    "Jacobi",
    "Multilevel",
    "Power",
    "Problem",
    "Qbd",
    "Solver",
]
