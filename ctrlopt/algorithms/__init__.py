"""Optimization algorithms, each a linear system in feedback with gradient and prox blocks."""

from ctrlopt.algorithms.algorithm import Algorithm
from ctrlopt.algorithms.blocks import EnvelopeGradient, Gradient, Prox
from ctrlopt.algorithms.catalogue import (
    ADMM,
    ChambollePock,
    DouglasRachford,
    GradientDescent,
    HeavyBall,
    Nesterov,
    PrimalDual,
    PrimalDualFlow,
    ProximalGradient,
    ProximalGradientFlow,
    TripleMomentum,
)
from ctrlopt.algorithms.cmo.closed_loop import ProxCMO
from ctrlopt.algorithms.cmo.controllers import PI, DynamicAlpha, StaticAlpha
from ctrlopt.algorithms.cmo.laws import PICMO, PIPGD, DynamicProxCMO, StaticProxCMO
from ctrlopt.algorithms.cmo.plant import MultiplierPlant
from ctrlopt.algorithms.loop import Loop

__all__ = [
    "ADMM",
    "PI",
    "PICMO",
    "PIPGD",
    "Algorithm",
    "ChambollePock",
    "DouglasRachford",
    "DynamicAlpha",
    "DynamicProxCMO",
    "EnvelopeGradient",
    "Gradient",
    "GradientDescent",
    "HeavyBall",
    "Loop",
    "MultiplierPlant",
    "Nesterov",
    "PrimalDual",
    "PrimalDualFlow",
    "Prox",
    "ProxCMO",
    "ProximalGradient",
    "ProximalGradientFlow",
    "StaticAlpha",
    "StaticProxCMO",
    "TripleMomentum",
]
