"""Solvers for PWLS. They know only the operator and regularizer protocols."""

from .base import Problem, Solver
from .fast import FastSolver
from .lalm import AlternatingLalm, SubsetLalm

__all__ = ["AlternatingLalm", "FastSolver", "Problem", "Solver", "SubsetLalm"]
