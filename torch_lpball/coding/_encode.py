"""`sparse_code`: from the caller's arguments to the coder and back."""

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_broadcast, check_flag, check_init, check_p, from_numpy
from ..core.devices import like_input
from ..functional import Init
from . import _arguments as arguments
from ._arguments import Array, Bound
from ._coder import Coder
from ._dictionary import Dictionary
from ._signals import Signals
from ._solver import warn_of_trouble

_ENTRIES_CODED_AT_ONCE = 2**18
_ENTRIES_READ_AT_ONCE = 2**20


def sparse_code(
    signals: Array,
    dictionary: Tensor | np.ndarray,
    p: float,
    gamma: Bound = None,
    *,
    noise: Bound = None,
    mask: Tensor | np.ndarray | None = None,
    positive: bool = False,
    start: Tensor | np.ndarray | None = None,
    refit: bool = False,
    search_steps: int = 200,
    tol: float = 1e-5,
    max_iter: int = 2000,
    init: Init = "dual",
) -> Array:
    """Write each signal as a combination of a few atoms.

    With `gamma`, minimise `||signal - code @ dictionary||**2` subject to
    `sum(|code|**p) <= gamma`. With `noise`, seek the smallest such ball that holds a code with
    `||signal - code @ dictionary|| <= noise`. For `p < 1` both problems are NP-hard: atoms are
    picked greedily, or by a search where that does badly, and a descent ends at a local minimum.

    Args:
        signals: Shape `(samples, features)`, real or complex. The hidden values of a NumPy masked
            array count as not observed.
        dictionary: Shape `(atoms, features)`, real or complex. Atoms may have any length.
        p: The ball's exponent. At 0, `gamma` counts nonzeros.
        gamma: The size of the ball: a number, or one for each signal.
        noise: In place of `gamma`, the 2-norm to allow each residual: a number, or one for each
            signal. It needs `p <= 1`, and is met to the precision of the signals' dtype.
        mask: True where a feature was observed, with the shape of the signals or of one. The others
            may hold anything, NaN too, and are no part of the residual.
        positive: Allow no negative entry in the codes.
        start: Codes to descend from, in place of the greedy start and the search.
        refit: Finish with least squares on each code's nonzero entries. That undoes the ball's
            shrinkage, so the codes fit better and may leave the ball.
        search_steps: The length of the search, for the signals that need it. The default suits
            recovery near the limit of what the measurements allow.
        tol: A code has converged when a step moves it by less than this fraction of its length.
        max_iter: The most steps of descent.
        init: How each projection starts: `"dual"` or `"paper"`, as in `project`. As there, a
            tensor is a warm start, and so another way to give `start`.

    Returns:
        Codes of shape `(samples, atoms)`, of the same kind, dtype and device as `signals`, but
        complex if the atoms are. They carry no gradient.

    Warns:
        RuntimeWarning: If a code has not converged, or no code at all fits within `noise`.

    Examples:
        >>> dictionary = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]])
        >>> sparse_code(torch.tensor([[3.0, 4.0]]), dictionary, p=0.5, gamma=1.5)
        tensor([[0.0000, 0.0000, 2.2500]])
        >>> sparse_code(torch.tensor([[3.0, 4.0]]), dictionary, p=0.5, noise=0.5)
        tensor([[0.0000, 0.0000, 4.5000]])
    """
    given = Signals(signals, mask)
    like, features = given.like, given.like.shape[1]
    arguments.check_dictionary("dictionary", dictionary, features)
    atoms, shape = arguments.on_host(dictionary, "dictionary"), (len(given), len(dictionary))
    p, positive = check_p(p), check_flag("positive", positive)
    bound = arguments.checked_bound(p, gamma, noise, len(given))
    effort = arguments.checked_effort(search_steps, tol, max_iter)
    check_init(init)
    if not isinstance(init, str):
        start, init = _warm_start(init, start, shape), "dual"
    if start is not None:
        arguments.check_start(start, shape)
    working, wide = arguments.working_dtype(like, atoms), arguments.working_dtype(like)
    arguments.check_field(working, positive, start)
    if working.is_complex:
        atoms, wide = atoms.to(torch.complex128), wide.to_complex()

    codes = torch.zeros(shape, dtype=wide, device="cpu")
    coder = Coder(
        Dictionary.of(atoms, p, positive),
        like=arguments.empty_on(like.device, working),
        stored=wide if wide.is_complex else like.dtype,
        rows_at_once=max(1, _ENTRIES_CODED_AT_ONCE // max(atoms.shape)),
        by_noise=noise is not None,
        refit=bool(refit),
        init=init,
        effort=effort,
    )
    read = max(1, _ENTRIES_READ_AT_ONCE // (features if start is None else max(atoms.shape)))
    with arguments.full_precision(like.device):
        for rows in (slice(first, first + read) for first in range(0, len(given), read)):
            begun = None if start is None else arguments.on_host(start[rows], "start")
            coder.code(given[rows], bound[rows].double(), begun, codes[rows])
    warn_of_trouble("sparse_code", coder.unconverged, coder.unfitted, effort.max_iter)
    return like_input(codes.to(coder.stored), signals)


def _warm_start(init: Tensor | np.ndarray, start: object, shape: tuple[int, int]) -> Tensor:
    """The codes that `init` stands for, taken in the forms that `project` takes."""
    codes = init.detach() if isinstance(init, Tensor) else from_numpy(init, "init")
    check_broadcast(codes, shape, "init", "the shape of the input")
    if start is not None:
        raise ValueError("init and start are both codes to start from: give only start")
    return codes.to(arguments.working_dtype(codes)).expand(shape)
