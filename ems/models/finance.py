"""Present-value factors: eqs 10-15 of Dinh et al. (2015). Rates are fractions a year."""

import math


def _growth(inflation: float, interest: float) -> float:
    return (1 + inflation) / (1 + interest)


def bill_factor(inflation: float, interest: float, years: int) -> float:
    """All the years' bills over the first one, which is paid at once (eq. 15)."""
    return sum(_growth(inflation, interest) ** year for year in range(years))


def upkeep_factor(share: float, inflation: float, interest: float, years: int) -> float:
    """All the upkeep over the investment, when that `share` of it is due at each year's end (eq. 13)."""
    return share * _growth(inflation, interest) * bill_factor(inflation, interest, years)


def replacement_factor(life_years: float, inflation: float, interest: float, years: int) -> float:
    """All the replacements over the first purchase. None is made in the last year (eqs 10 and 11)."""
    count = math.floor((years - 1) / life_years)
    return sum(_growth(inflation, interest) ** (life_years * number) for number in range(1, count + 1))
