"""Solvers: from a `Chain` and a linear system in its generator to a vector. They know operators, and no events."""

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
