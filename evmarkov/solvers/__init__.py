"""Solvers: from a `Chain` and a linear system in its generator to a vector. They know operators, and no events."""

from evmarkov.solvers.auto import Auto
from evmarkov.solvers.bicgstab import BiCGStab
from evmarkov.solvers.direct import Direct
from evmarkov.solvers.gauss_seidel import GaussSeidel
from evmarkov.solvers.gmres import Gmres
from evmarkov.solvers.gth import Gth
from evmarkov.solvers.jacobi import Jacobi
from evmarkov.solvers.multilevel import Multilevel
from evmarkov.solvers.power import Power
from evmarkov.solvers.problem import Problem, Solver
from evmarkov.solvers.qbd import Qbd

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
