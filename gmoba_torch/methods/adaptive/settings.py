"""The default solver's constants. Distances and gains are shares of the objectives' ranges."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CorrectorSettings:
    """The line search and the trust region are the usual ones (Nocedal and Wright, 2006)."""

    softness: float = 0.05  # ε of the scalarization; tighter concave bends are skipped
    first_reduction: float = 1e-2  # of the errors of y and v at a start, where they are far off
    reduction: float = 0.2  # the same at each trial, which starts from the last
    # The largest correction of a value that is trusted, and the solves that may be spent on it.
    trusted_error: float = 0.1
    refinements: int = 4
    first_radius: float = 0.1  # of x's length: short enough to stay in the start's basin
    armijo: float = 1e-4  # the share of the promised fall that a step must deliver
    good_quality: float = 0.25  # a step that delivers this share lets the radius grow
    growth: int = 4  # of the radius, and of a penalty that proves too light
    shrinking: tuple[float, float] = (0.1, 0.5)  # the limits of the radius's fall
    to_boundary: float = 0.99  # of a step whose end is undefined, as in interior-point methods
    wild_quality: float = -10.0  # a worse overshoot says nothing of the curvature here
    progress: float = 0.9  # a residual that falls to this share counts as progress
    patience: int = 40  # steps without progress, after which only rounding is left
    # Rejections in a row after which we suspect a kink, the point's own value, the history, and
    # that nothing is left to gain.
    doubts: tuple[int, int, int, int] = (2, 3, 6, 25)
    kink_reach: float = 100.0  # times the neighbourhood of the stationarity measure
    most_updates: int = 6  # of the objectives' multipliers, which never settle at a front's corner
    last_gain: float = 1e-5  # below this, the cheap bound on the residual may be what holds it up
    first_penalty: float = 3.0  # times the target's slope: a multiplier is rarely larger
    outweighed: tuple[float, float] = (0.05, 1e-2)  # a weight and a gain: the penalty is too light
    feasible_share: float = 0.3  # of the feasibility tolerance, to leave room for the measurement
    rounding: float = 16.0  # times eps: what a few operations lose
    newton_fractions: tuple[float, ...] = (1.0, 0.3, 0.1, 0.01)  # new kinks can spoil a whole step
    enough_gain: float = 0.5  # of the prox step's, as the linear model undervalues a Newton step
    nearly_whole: float = 0.9  # of its gain: a step that a box cuts so little is taken as cut
    least_cosine: float = 1e-5  # of an L-BFGS pair; less would make the inverse nearly singular
    # For x up to this length, and these bytes in all, one point for each entry is a cheap batch.
    measured_size: tuple[int, int] = (128, 2**23)
    measure_again: float = 3.0  # after trials that cost so many measurements, doubling each time


@dataclass(frozen=True)
class PlannerSettings:
    # The other objectives' weight at an anchor (Steuer and Choo's augmentation): while the extremes
    # are sought, on the final front, and there if an anchor has many minimisers.
    extreme_augmentation: float = 0.02
    final_augmentation: float = 5e-5
    multimodal_augmentation: float = 1e-3
    tie_augmentation: float = 2e-3  # prefers a true anchor, unless it is only weakly best
    nudge: float = 0.02  # of each entry's size: off a saddle, yet in the start's basin
    outlier: float = 1e6  # times the usual slope of the starts: such a start lies near an overflow
    scatter: float = 3.0  # times an entry's size, which reaches across most boxes
    # Tries at each anchor, for a point's working memory up to so many bytes, where they are free.
    tries: tuple[tuple[int, int], ...] = ((2**13, 16), (2**17, 4))
    spare: tuple[int, int] = (2**22, 100)  # the bytes of a CPU's cache, and the most restarts in it
    fewest_spare: int = 8  # with fewer, each point's arithmetic counts, and tolerances are looser
    disagreement: tuple[float, float] = (0.02, 0.2)  # of tries: in their own objective, and others
    second_extremes: int = 2  # further searches for each extreme of a multimodal surface
    beyond: tuple[float, ...] = (
        0.1,
        0.2,
        0.3,
        0.45,
    )  # of a multimodal curve's length, past its ends
    tries_extent: float = 0.3  # of all tries' values: the least range where they disagree
    trusted_fall: float = 0.15  # given starts serve if their middle falls less than this
    evenness: float = 2.0  # the widest gap over the narrowest, at which given points may stay
    near_enough: float = 0.35  # of the spacing: else, a corrected point so near its place stays
    anchor_slope: float = 0.03  # of its objective's usual slope: a given anchor is one
    stored_numbers: int = 2**17  # of L-BFGS pairs that a front keeps for a later solve
    # What a point may have left to gain: at an anchor, at an extreme, and elsewhere within limits.
    anchor_gain: float = 1e-3
    second_look: float = 0.01  # times that, while the tries disagree
    extreme_gain: float = 1e-4
    gain_limits: tuple[float, float] = (1e-6, 1e-3)  # around tol²: rounding, and what matters
    costly_gain: float = 3e-5  # where steps are dear: no plot or hypervolume would show less
    settled_gain: float = 3e-4  # too little to see; a point that crawls is let off up to this
    # Times tol: final points need room for their residual's error, a spline's nodes leave them
    # almost nothing to do, and other nodes need only show the way.
    margins: tuple[float, float, float] = (0.9, 0.4, 100.0)
    slack: tuple[float, float] = (1e-4, 0.02)  # from a target: for a preference; of the spacing
    # The shares of the budget at which anchors, extremes, coarse fronts and repairs give way.
    deadlines: tuple[float, float, float, float] = (0.25, 0.35, 0.6, 0.8)
    waits: tuple[tuple[int, float], ...] = ((12, 0.9), (25, 0.75), (60, 0.0))  # steps, share done
    spline_nodes: int = 17  # with these, a quintic spline starts the final points almost converged
    curve_sizes: tuple[tuple[int, tuple[int, ...]], ...] = (  # for more than so many points
        (300, (9, 33)), (30, (17,)), (12, (9,)), (0, (5,)),
    )  # fmt: skip
    surface_sizes: tuple[int, int, int] = (15, 70, 200)  # fewest, ample and most nodes
    oversampling: int = 3  # nodes for each of a few points; and beyond this, points for each node
    node_gaps: tuple[float, float] = (0.02, 0.003)  # closer nodes would make a spline swing
    covering_gaps: tuple[float, float] = (0.25, 0.6)  # given nodes that cover a curve, a surface
    most_nodes: int = 300  # blends are dense in the nodes
    grown: float = 1.25  # a range that grows so much was not shown by the anchors
    off_target: float = 0.01  # well above the error of a point that has arrived
    tied: float = 1e-4  # values this near are equal
    many_repeats: float = 0.2  # of the points: no accident
    repeat: float = 0.02  # of an even spacing: nearer points add nothing
    rough: float = 1e-3  # the error of an earlier node, which must win by this margin
    exploration: tuple[float, int] = (0.002, 4)  # coarse fronts that add this hypervolume; at most
    repairs: int = 4  # later ones gain next to nothing
    extrapolation: float = 0.1  # of its way: how much farther a single objective's search looks
    on_floor: tuple[float, float] = (0.005, 20.0)  # a target so near a least value is held so hard
    swing: float = 0.25  # of the nodes' span: a spline farther from the chord is ringing
    wide_gap: float = 1.5  # times the usual one; a miss in a narrower gap was only a bad start
    least_break: float = 0.5  # of the places' spacing; a narrower break is not worth a place
    hole_gaps: float = 2.5  # a hole is so many times as wide as the mean gap
    filled_hole: float = 0.25  # one that spans this share of a range is filled from known points
    candidates: tuple[int, int, int] = (2000, 25, 20_000)  # on a surface: fewest, each, most
    bridges: tuple[float, float] = (0.1, 0.5)  # their share between distant nodes; when exploring
    powers: tuple[float, ...] = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0)  # of a surface, as in AGE-MOEA


CORRECTOR, PLANNER = CorrectorSettings(), PlannerSettings()
