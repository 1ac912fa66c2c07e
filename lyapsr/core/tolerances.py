"""The numerical tolerances, and the sizes of samples and of printed numbers, that the whole package shares.

None of them is tuned to a kind of plant. A number on which a proof's soundness rests does not belong here,
but beside its argument in `proof/check`.
"""

LAST_DIGITS_ERROR = 1e-12
"""After a few operations, two numbers that differ by less than this share of their magnitude are equal."""

ROUNDING_ERROR = 1e-9
"""After a long computation, a number below this share of its natural magnitude is zero, up to rounding."""

NUMERICAL_FLOOR = 1e-6
"""A solver's result may be wrong by this share of its magnitude, so a smaller variation means nothing."""

DIFFERENCE_INCREMENT = 1e-6
"""A finite difference moves its argument by this share of the argument's natural magnitude."""

SMALLEST_MAGNITUDE = 1e-300
"""A double has all of its digits from this magnitude up to its inverse."""

SAMPLES_PER_BOX = 2000
"""A function is evaluated at this number of points to see how it behaves in a box. They prove nothing."""

DEFAULT_CONFIDENCE = 0.95
"""The probability that an interval or a band holds the truth, where the user has not chosen one."""

BRIEF_DIGITS = 4
"""The significant digits of a number that is only there to be read."""

FULL_DIGITS = 6
"""The significant digits of a number that the user may compute with."""

ALL_DIGITS = 17
"""The significant digits from which every double is read back unchanged."""

MAX_QUOTED_CHARACTERS = 60
"""A message quotes at most this number of characters of the user's text."""

MAX_CACHED_EXPRESSIONS = 16_384
"""A cache of results about single expressions holds this number of them, which is more than one fit needs."""
