"""Branch and bound over the core, always at the node with the highest bound."""

import math
from typing import NamedTuple

from ..floats import Array
from ..jit import inlined, kernel, pasted
from .climb import NO_ITEM, Point, best_filler, climb
from .core import dominates
from .items import (
    BEST,
    LASTS,
    PROFIT,
    ROUNDING,
    TRIAL,
    UNDER,
    Items,
    copy_head,
    gain_at,
)
from .order import pop, push
from .relaxation import (
    HEAD,
    OPEN,
    OUT,
    SPARE,
    Core,
    Lists,
    Node,
    Sample,
    last_profit,
    list_roles,
    tighten,
    widest_difference,
)

NODE_FIELDS = len(Node._fields)
_LEAST_SHARE = 1e-3  # Of each sample in a mixture, so that every cut makes progress.


class Tree(NamedTuple):
    """The nodes that wait their turn, each in a slot."""

    nodes: Array  # A row for each field of `Node`.
    roles: Array  # Those of the core's items, slot after slot.
    heap: Array


@pasted
def _roles_in(tree: Tree, core: Core, slot: int) -> Array:
    width = core.size - core.first
    return tree.roles[slot * width : (slot + 1) * width]


@inlined
def _load(tree: Tree, slot: int) -> Node:
    fields = tree.nodes[:, slot]
    return Node(fields[0], fields[1], fields[2], fields[3], int(fields[4]), int(fields[5]))


@kernel
def _store(tree: Tree, waiting: int, slot: int, node: Node) -> None:
    fields = tree.nodes[:, slot]
    fields[0], fields[1], fields[2], fields[3], fields[4], fields[5] = node
    push(tree.heap, waiting, slot, tree.nodes[0])


@inlined
def to_beat(best: Point, margin: float) -> float:
    """The value up to which nothing is looked for. The budget's rounding has its price too."""
    return best.value + margin + 4 * ROUNDING * best.multiplier


@kernel
def try_head(
    items: Items, size: int, last: int, spent: float, multiplier: float, best: Point, margin: float
) -> Point:
    """Climb from the `TRIAL` head, and keep the result if it beats `best` by the `margin`."""
    point = climb(items, size, last, spent, multiplier)
    if not point.value > best.value + margin:
        return best
    copy_head(items, TRIAL, BEST, 0, size)
    return point


@kernel
def _round(items: Items, core: Core, under: Sample, best: Point, margin: float) -> Point:
    """Make a point of a sample that is within the budget, if it promises to beat `best`."""
    slack = -under.excess
    last, spent, value = under.last, under.spent, under.bound - under.multiplier * slack
    own = 0.0 if last == NO_ITEM else gain_at(items, last, spent)
    filler, filled = best_filler(items, UNDER, core.first, core.size, spent + max(slack, 0.0))
    # What the head itself would make of the slack, were its spending linear in the multiplier.
    absorbed = min(slack, under.multiplier * under.slope)
    gain = absorbed * (under.multiplier - 0.5 * absorbed / under.slope) if absorbed > 0 else 0.0
    if filled - own > gain:
        last, spent, gain = filler, spent + max(slack, 0.0), filled - own
    if value + gain <= best.value + margin:
        return best
    for i in range(core.size):
        items.heads[TRIAL, i] = i < core.first or items.heads[UNDER, i]
    return try_head(items, core.size, last, spent, under.multiplier, best, 0.5 * margin)


@kernel
def _exclude(items: Items, core: Core, roles: Array, i: int) -> None:
    """Keep item `i` out of the head, and those that it dominates at zero."""
    roles[i - core.first] = min(roles[i - core.first], SPARE)
    for k in range(i - core.first + 1, len(roles)):
        if roles[k] != HEAD and dominates(items, i, core.first + k):
            roles[k] = OUT


@kernel
def _include(items: Items, core: Core, roles: Array, i: int) -> None:
    """Put item `i` in the head, with those that dominate it."""
    roles[i - core.first] = HEAD
    for k in range(i - core.first):
        if roles[k] == OPEN and dominates(items, core.first + k, i):
            roles[k] = HEAD


@kernel
def _fix(
    items: Items, core: Core, roles: Array, lists: Lists, node: Node, at: Sample, room: float
) -> bool:
    """Rule out each choice that would take more than `room` off the bound. Tells if any was."""
    profits, changed, k = items.table[PROFIT], False, 0
    lasts = items.lists[LASTS, : lists.lasts]
    for place in range(len(roles)):
        i, role, as_last = core.first + place, roles[place], -math.inf
        if k < len(lasts) and lasts[k] == i:
            as_last, k = last_profit(items, k, node.low, at.multiplier)[0] - at.bonus, k + 1
        if role == OPEN and profits[i] - at.toll - max(as_last, 0.0) > room:
            role = HEAD
        elif role == OPEN and at.toll - profits[i] > room:
            role = SPARE
        role = OUT if role == SPARE and -as_last > room else role
        changed |= roles[place] == OPEN and role != OPEN
        roles[place] = role
    return changed


@kernel
def _branch(
    items: Items, core: Core, node: Node, over: Sample, under: Sample, roles: Array, other: Array
) -> tuple[Node, Node, bool]:
    """Cut a node in two where its samples differ most, unless they do not differ.

    The first part keeps `roles`, and the second gets `other`.
    """
    bound, multiplier, low, high, fewest, most = node
    for k in range(len(roles)):
        other[k] = roles[k]
    # The bound is that of the mixture of the two samples that spends the budget.
    swing, apart = over.excess - under.excess, over.spent - under.spent
    share = min(max(-under.excess / swing, _LEAST_SHARE), 1 - _LEAST_SHARE)
    item, spent = widest_difference(items, core, roles)[0], under.spent + share * apart
    if apart and low < spent < high and (item == NO_ITEM or abs(apart) > 0.5 * swing):
        first = Node(bound, multiplier, low, spent, fewest, most)
        return first, Node(bound, multiplier, spent, high, fewest, most), True
    if over.members != under.members:
        members = int(under.members + share * (over.members - under.members))
        first = Node(bound, multiplier, low, high, fewest, members)
        return first, Node(bound, multiplier, low, high, members + 1, most), True
    if item != NO_ITEM:
        _include(items, core, roles, item)
        _exclude(items, core, other, item)
    return node, node, item != NO_ITEM


@kernel
def branch_and_bound(
    items: Items, tree: Tree, core: Core, root: Node, best: Point, margin: float, limit: int
) -> tuple[Point, float]:
    """The best point within `limit` nodes, and a bound on the value of any point.

    The root's roles are in the first slot.
    """
    _store(tree, 0, 0, root)
    waiting, slots, unresolved = 1, 1, -math.inf
    for _ in range(limit):
        if waiting == 0 or tree.nodes[0, tree.heap[0]] <= to_beat(best, margin):
            break
        slot, waiting = pop(tree.heap, waiting, tree.nodes[0]), waiting - 1
        node, roles = _load(tree, slot), _roles_in(tree, core, slot)
        lists = list_roles(items, core, roles, node)
        if lists.members > node.most or lists.members + lists.opens < node.fewest:
            continue
        latest, over, under = tighten(items, core, roles, lists, node, to_beat(best, margin))
        bound = min(min(latest.bound, node.bound), min(over.bound, under.bound))
        if bound > to_beat(best, margin) and under.bound < math.inf:
            best = _round(items, core, under, best, margin)
        if bound <= to_beat(best, margin):
            continue

        changed = cut = False
        second = node = Node(bound, latest.multiplier, node.low, node.high, node.fewest, node.most)
        if max(over.bound, under.bound) < math.inf:
            changed = _fix(items, core, roles, lists, node, latest, latest.bound - best.value)
            other = _roles_in(tree, core, slots)
            node, second, cut = _branch(items, core, node, over, under, roles, other)
        if cut or changed:
            _store(tree, waiting, slot, node)
            waiting += 1
        else:  # Rounding keeps the bound from coming down.
            unresolved = max(unresolved, bound)
        if cut:
            _store(tree, waiting, slots, second)
            waiting, slots = waiting + 1, slots + 1
    pending = tree.nodes[0, tree.heap[0]] if waiting else -math.inf
    return best, max(max(pending, unresolved), to_beat(best, margin))
