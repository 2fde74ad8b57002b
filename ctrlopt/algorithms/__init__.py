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
from ctrlopt.algorithms.loop import Loop

__all__ = [
    "ADMM",
    "Algorithm",
    "ChambollePock",
    "DouglasRachford",
    "EnvelopeGradient",
    "Gradient",
    "GradientDescent",
    "HeavyBall",
    "Loop",
    "Nesterov",
    "PrimalDual",
    "PrimalDualFlow",
    "Prox",
    "ProximalGradient",
    "ProximalGradientFlow",
    "TripleMomentum",
]
