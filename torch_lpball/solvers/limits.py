"""The constants on which the two back ends must agree."""

# A result may exceed gamma by OVERSPEND, and a row that exceeds it by up to INSIDE is left alone.
# The first is the smaller, so that projecting twice changes nothing. Both are relative.
OVERSPEND = 1e-13
INSIDE = 5e-13
ROUNDING = OVERSPEND / 4  # A share of the budget that is too small to be worth spending or saving.

# Of groups in a box, this many on each side of the threshold take part in exchanges,
# unless the start is already proven to be within EXCHANGE_GAP of the best decrease.
NEIGHBOURS = 4
EXCHANGE_GAP = 1e-4

# With weights or a box, the default result depends on no entry more than HORIZON ranks after the
# last kept one, in order of threshold, so another device need send no others. For that order, an
# entry is first bounded by what MEANS times gamma would buy.
HORIZON = 32
MEANS = 1.001

# A point is stationary if the logarithms of its entries' prices agree to STATIONARY. It is proven
# nearest if no other can gain PROVEN times its objective, or times its decrease if that is less.
STATIONARY = 1e-6
PROVEN = 1e-11

# The search for the last entry. A crossing counts if it misses the budget by less than
# SPENDS_BUDGET. Cells narrower than FINEST_CELL of the lower root are not cut again.
SPENDS_BUDGET = 1e-7
FINEST_CELL = 1e-5
