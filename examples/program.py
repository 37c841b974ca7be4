"""A program: reads one measure per line, and answers with one number per line.

J is the chance of missing a target that hides at 0.2 or at 0.7, when search effort is spread over
[0, 1] by the measure. The same loop can be written in any language.
"""

import json
import math
import sys

HIDING_PLACES = {0.2: 0.6, 0.7: 0.4}  # place: probability
EFFORT = 3.0
SIGHT = 0.1


def miss_probability(atoms, weights):
    total = 0.0
    for place, probability in HIDING_PLACES.items():
        seen = [math.exp(-(((x - place) / SIGHT) ** 2)) for (x,) in atoms]
        cover = sum(weight * share for weight, share in zip(weights, seen, strict=True))
        total += probability * math.exp(-EFFORT * cover)
    return total


for line in sys.stdin:
    request = json.loads(line)
    value = miss_probability(request["atoms"], request["weights"])
    print(json.dumps({"value": value}), flush=True)
