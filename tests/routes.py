"""Send small problems down the routes of large ones, by lowering the plan's thresholds."""

import contextlib
from unittest import mock

from fastreg._plan import limits

FACTORIZATIONS = (
    "DENSE_FACES",
    "DENSE_FACES_OF_ARRAY",
    "DENSE_NEWTON",
    "DENSE_NEWTON_BESIDE_FIRST_ORDER",
    "DENSE_NEWTON_IF_TIGHT",
    "DENSE_NEWTON_OF_ARRAY",
    "MOST_DAMPED",
    "MOST_RANK",
    "MOST_WORKING",
    "MOST_BAND",
    "MOST_MESH",
    "NARROW",
)
FACTORS_OF_L = ("WORK_BESIDE_STACKING", "WORK_BESIDE_POLES", "WORK_FOR_EACH_ROW")
# With "products" a factorization may still take over. With "unaided" none may, and L is not even
# factored for the check, so that every estimate stands alone, as it must on the largest problems.
ROUTES = {
    "planned": {},
    "products": dict.fromkeys((*FACTORIZATIONS, *FACTORS_OF_L), 0) | {"LEAST_BUDGET": 5000},
    "unaided": dict.fromkeys((*FACTORIZATIONS, *FACTORS_OF_L, "MOST_RESCUED", "WORK_FOR_CHECK"), 0)
    | {"MOST_PRODUCTS": 10_000},  # since many of these cannot be solved, and need only say so
}


def forced(route):
    changes = ROUTES[route]
    return mock.patch.multiple(limits, **changes) if changes else contextlib.nullcontext()
