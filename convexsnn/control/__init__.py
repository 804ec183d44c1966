"""Kalman filters and LQG controllers as spiking networks (Slijkhuis, Keemink and Lanillos, 2023).

SciPy's Riccati solver finds their gains once. From then on, every estimate and control is a readout of spikes.
"""

from convexsnn.control.controller import Controller, ControlRun, ControlStepper
from convexsnn.control.design import kalman_filter, lqg, lqr_gain
from convexsnn.control.plants import Episode, Plant, cartpole, spring

__all__ = [
    "ControlRun",
    "ControlStepper",
    "Controller",
    "Episode",
    "Plant",
    "cartpole",
    "kalman_filter",
    "lqg",
    "lqr_gain",
    "spring",
]
