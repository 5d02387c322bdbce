"""Hadamard matrices for balanced half-samples: Paley's two constructions, and doubling."""

from __future__ import annotations

import math

import numpy as np

from svypolars.inference.arrays import Array

_DOUBLING = np.array([[1, 1], [1, -1]], dtype=np.int8)


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


def _construction(order: int) -> str | None:
    if order <= 2:
        return "double"
    if order % 4:
        return None
    if _is_prime(order - 1):
        return "paley_1"
    if order % 8 == 4 and _is_prime(order // 2 - 1):
        return "paley_2"
    return "double" if _construction(order // 2) else None


def hadamard_order(least: int) -> int:
    """The smallest order of at least `least` that `hadamard` can build."""
    order = max(least, 2)
    while not _construction(order):
        order += 1
    return order


def _conference(prime: int) -> Array:
    """The bordered matrix of quadratic characters of i − j."""
    character = np.full(prime, -1, dtype=np.int8)
    character[np.arange(prime) ** 2 % prime] = 1
    character[0] = 0
    matrix = np.ones((prime + 1, prime + 1), dtype=np.int8)
    matrix[1:, 1:] = character[np.subtract.outer(np.arange(prime), np.arange(prime))]
    matrix[1:, 0], matrix[0, 0] = character[-1], 0
    return matrix


def hadamard(order: int) -> Array:
    """Orthogonal columns of ±1, of which the first is constant and the others are balanced."""
    if order == 1:
        return np.ones((1, 1), dtype=np.int8)
    match _construction(order):
        case "paley_1":
            matrix = _conference(order - 1) + np.eye(order, dtype=np.int8)
        case "paley_2":
            diagonal = np.kron(np.eye(order // 2, dtype=np.int8), np.array([[1, -1], [-1, -1]], dtype=np.int8))
            matrix = np.kron(_conference(order // 2 - 1), _DOUBLING) + diagonal
        case _:
            matrix = np.kron(_DOUBLING, hadamard(order // 2))
    return matrix * matrix[:, :1]
