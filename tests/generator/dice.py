"""The random choices that features make."""

import math
import random

from generator.recipe import Quantity


def short(value):
    return float(f"{value:.3g}")


class Dice(random.Random):
    def chance(self, probability):
        return self.random() < probability

    def between(self, low, high):
        return short(self.uniform(low, high))

    def decades(self, low, high):
        """A number that is even in the logarithm."""
        return float(f"{math.exp(self.uniform(math.log(low), math.log(high))):.2g}")

    def pick(self, weights):
        """A key, in proportion to its value."""
        return self.choices(list(weights), list(weights.values()))[0]

    def some(self, weights, count):
        """Up to `count` different keys."""
        left, chosen = {key: weight for key, weight in weights.items() if weight}, []
        while left and len(chosen) < count:
            chosen.append(self.pick(left))
            del left[chosen[-1]]
        return chosen

    def quantity(self, low, high, kind, **more):
        """One whose span is most of these limits, and whose value is near the middle."""
        width = high - low
        span = self.between(low, low + 0.3 * width), self.between(high - 0.3 * width, high)
        value = short(span[0] + self.uniform(0.3, 0.7) * (span[1] - span[0]))
        return Quantity(value, span, kind, **more)

    def shape(self, low, high, kind="length", weight=3, **more):
        """A constant of the geometry."""
        return self.quantity(low, high, kind, weight=weight, shapes=True, **more)

    def wide(self, value, low, high, kind, **more):
        """One whose span may be of many decades, written plainly or as a power of ten."""
        logarithmic = low > 0 and high > 30 * low and self.chance(0.4)
        return Quantity(value, (short(low), short(high)), kind, logarithmic=logarithmic, **more)
