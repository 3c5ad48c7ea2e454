"""Giving back the contrast that total variation takes, by one Bregman step.

Total variation shrinks every edge by about the same amount, which is much of a faint one. What is
lost is left in the residual. So the problem is first solved with too much smoothing, which keeps
only the edges that are surely there. Then the residual is added to the data,

    g ← g + γ (g − A f),

and the iteration goes on. Those edges now come out at nearly their full size, while the noise,
which has been more than doubled, is still held down by the stronger smoothing.

The method is that of S. Osher, M. Burger, D. Goldfarb, J. Xu and W. Yin, "An iterative
regularization method for total variation-based image restoration", Multiscale Model. Simul. 4(2),
2005.
"""

# The factor on the data term, which is how the smoothing is made stronger. With more, the added
# noise comes through. With less, small features are lost before they can be restored.
DATA_WEIGHT = 1 / 3
# γ. It is above 1 because small features are blurred as well as shrunk. More overstates large ones.
GAIN = 1.3
# Iterations before the step, and the fewest after it. An iteration passes data only between
# neighbouring key frames, so with fewer a lasting change has not yet reached its size.
_BEFORE, _AFTER = 40, 50


def schedule(settled: int, iterations: int) -> tuple[int, int]:
    """After which iteration the step is taken, and the fewest iterations in all.

    The model is final from iteration `settled` on, and the earlier ones count for half. A limit of
    few `iterations` shortens both stages.
    """
    share = (iterations - settled) * _BEFORE // (_BEFORE + _AFTER)
    step = settled + max(min(_BEFORE - settled // 2, share), 1)
    return step, step + _AFTER
