"""Local learning rules, as hooks on torch optimizers."""

from convexsnn.plasticity.balance import BalanceRule
from convexsnn.plasticity.boundary import BoundaryRule
from convexsnn.plasticity.dynamics import DynamicsRule, Following
from convexsnn.plasticity.stdp import STDP

__all__ = ["STDP", "BalanceRule", "BoundaryRule", "DynamicsRule", "Following"]
