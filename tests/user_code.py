"""What a user might write and save with a fit. Stored files refer to this module by name."""

import numpy as np

import exmeasure


class Linex(exmeasure.losses.Loss):
    direct = True

    def __init__(self, rate=1.0):
        self.rate = rate

    def kernel(self, y, eta, s):
        rate = self.rate
        grown = np.exp(rate * (eta - y) + rate**2 * s / 2)
        return grown - rate * (eta - y), rate * (grown - 1), *(rate**j * grown for j in (2, 3, 4))
