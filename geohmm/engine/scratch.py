"""The layout of the scratch array that kernels share: named rows of one tile each.

The rows sit at constant distances in one flat array, so that LLVM can prove that they do not
overlap and vectorise without checks.
"""

TILE = 2048
_STRIDE = TILE + 24  # not a power of two, or all rows would compete for the same cache sets
_ROWS = iter(range(0, 64 * _STRIDE, _STRIDE))


def _rows(count: int) -> list[int]:
    return [next(_ROWS) for _ in range(count)]


# One entry for each distinct row of covariates:
ETA0, ETA1, ETA2 = _rows(3)  # linear predictors
LEVEL, A0, A1, A2 = _rows(4)  # coefficients of the canonical form
WEIGHT, SUM0, SUM1, SUM2 = _rows(4)  # derivatives of the log-likelihood by those coefficients
SCORE0, SCORE1, SCORE2 = _rows(3)  # derivatives by the linear predictors
INFO00, INFO01, INFO11, INFO02, INFO12, INFO22 = _rows(6)  # information on the linear predictors
COS, SIN, MODULUS = _rows(3)  # an angle's mean direction, and the factor on its concentration
TURN1, TURN2, GROW1, GROW2 = _rows(4)  # derivatives of the direction and of log(MODULUS)

# One entry for each observation of a tile:
FORM, SPARE = _rows(2)

NEXT_ROW = _STRIDE
SIZE = next(_ROWS)
