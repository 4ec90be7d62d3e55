"""The default solver's constants. Distances and gains are shares of the objectives' ranges.

A point's *gain* is the fall in its scalarizing function that its next step promises. A *node* is a
corrected point through which later starts are interpolated.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class CorrectorSettings:
    """The line search and the trust region are the usual ones (Nocedal and Wright, 2006)."""

    softness: float = 0.05  # ε of the Chebyshev function; a tighter concave bend is skipped

    # How far each solve must shrink the errors of y and v. A start's are far larger than a trial's.
    first_reduction: float = 1e-2
    reduction: float = 0.2
    trusted_error: float = 0.1  # the largest correction of a value that is believed
    refinements: int = 4  # further solves that a larger correction gets

    first_radius: float = 0.1  # of x's size, which is short enough to stay in the start's basin
    armijo: float = 1e-4  # the share of the promised fall that a step must deliver
    good_quality: float = 0.25  # a step that delivers this share lets the radius grow
    growth: int = 4  # the factor on the radius, and on a penalty that proves too light
    strongest_shrinking: float = 0.1  # the limits of the factor on the radius after a rejection
    mildest_shrinking: float = 0.5
    to_boundary: float = 0.99  # of a step that ends where the problem is undefined
    wild_quality: float = -10.0  # a step that overshoots worse says nothing of the curvature here
    progress: float = 0.9  # a residual that falls to this share counts as progress
    patience: int = 40  # after so many steps without progress, only rounding is left

    # After so many rejections in a row, we suspect each of these causes.
    rejections_for_value: int = 3  # the point's own value is wrong
    rejections_for_history: int = 6  # the L-BFGS pairs mislead
    rejections_for_end: int = 25  # nothing is left to gain

    most_updates: int = 6  # of the objectives' multipliers, which never settle at a front's corner
    last_gain: float = 1e-5  # below this, the residual is computed exactly, and not only bounded
    idle_for_residual: int = 2  # and so it is after this many steps without progress
    # A step is quiet if its gain would not show in the front.
    quiet_steps: int = 3  # after these, the multipliers move, and constraints weigh more
    infeasible_steps: int = 25  # after these, an infeasible point gives up
    early: float = 5.0  # they also move once the gain is below this times the squared miss
    rounding: float = 16.0  # times eps, which is what a few operations lose

    least_cosine: float = 1e-5  # of an L-BFGS pair; less would make the inverse nearly singular
    # Hessians are measured if x is this short and one point for each entry fits in these bytes.
    measured_size: int = 128
    measured_bytes: int = 2**23
    measure_again: float = 3.0  # after trials that cost so many measurements, doubling each time


@dataclass(frozen=True)
class StepSettings:
    # Entries of x up to which B is dense; fewer where the bounds are all that the step must keep.
    short: int = 160
    short_in_a_box: int = 24
    bound_reach: float = 4.0  # radii; no step is longer, so a farther bound is left out
    damping: float = 0.7  # of the curvature at which a step would just reach the radius
    heavy: float = 10.0  # the inverse curvature of the largest row's value, beside the rows' own
    yielding: float = 1e-4  # a violation is worth a move so many times shorter
    inside: float = 0.02  # of a violation: how far a step aims past the constraint
    largest_multiplier: float = 100.0  # of a scaled constraint; more shows that it cannot be met
    spare_constraints: int = 8  # a step heeds the nearest constraints: two an entry, and these
    most_planes: int = 200  # of the constraints; with more, only their tangents count

    attempts: int = 3  # each holds the entries that the last one took past their bounds
    nearly_whole: float = 0.9  # a step that keeps this share of its gain inside X is just cut
    newton_fractions: tuple[float, ...] = (1.0, 0.3, 0.1, 0.01)  # new kinks can spoil a whole step
    enough_gain: float = 0.5  # of the prox step's, as the linear model undervalues a Newton step


@dataclass(frozen=True)
class KinkSettings:
    spare_slots: int = 4  # a bundle has a slot for each entry of x, and so many more
    most_slots: int = 24
    bundle_numbers: int = 2**17  # of each point's planes

    growth: float = 3.0  # of the radius
    shrinking: float = 0.5  # is mild, as a rejected trial also adds its planes
    mending: float = 10.0  # of the promise: the largest error of a plane that spares the radius
    least_radius: float = 0.03  # of δ
    plane_reach: float = 2.0  # times δ; a plane from within it has nearly the slope there
    move_margin: float = 10.0  # a point has arrived when so many steps fit in δ

    # Each is a share of the change of slope times the distance.
    smoothness: float = 0.1  # a larger error of the trapezoid rule shows a kink
    locality: float = 3e-3  # the least error of a plane from as far away as x is long
    concavity: float = 0.1  # a plane that lies farther above the function is dropped
    least_force: float = 1e-5  # a plane with a smaller multiplier is not in use


@dataclass(frozen=True)
class SearchSettings:
    # Probes, as a share of the corrector's trials so far. Each costs less than half of one.
    probes: float = 0.25
    costly_probes: float = 0.1
    fewest_probes: int = 4
    costly_bytes: int = 2**22  # of a point; above it, the population is small
    hemmed_bytes: int = 2**15  # of a point with kinks and upper constraints; above it, few trials
    quick_trial: int = 20  # evaluations; where probes take more, a doubt alone starts no search
    # A probe that gains this much is a sign. A rough point's own error must not be one.
    sign: float = 0.01
    costly_sign: float = 0.03
    flat_sign: float = 1e-3
    reach: float = 2.0  # times an entry's size, where it has no bounds
    flat_reach: float = 30.0
    flat_share: float = 1e-6  # of the population's spread: a front's range below it is none
    rescaling: float = 3.0  # the largest factor on those ranges in one generation
    reduction: float = 1e-4  # of the error of a parent's y

    looped_trials: int = 16  # in one lower solve, where vmap cannot be used

    population: int = 160
    costly_population: int = 24
    largest_population: int = 1000
    # A first stretch has as many generations as would fill these bytes.
    patience_bytes: int = 2**25
    least_patience: int = 4
    usual_patience: int = 25
    most_patience: int = 40
    stretch: float = 0.5  # of the generations so far
    least_gain: float = 2e-3  # of a stretch, for another to follow
    long_search: int = 100  # generations, past which that gain grows with them
    dear_gain: float = 0.02  # the same where the corrector's steps cost no more than trials
    trade_off: float = 10.0  # in that gain, a loss in one objective weighs so many times more
    ends: float = 0.3  # the weight of the ends in that gain
    fruitful: float = 0.02  # after a stretch that gained so much, it goes on from polished points
    polishes: int = 3
    polished_each: int = 3  # for each point that was asked for
    least_polished: int = 20
    first_radius: float = 0.02  # of x's size, as a member's basin may be narrow


@dataclass(frozen=True)
class PlannerSettings:
    # The other objectives' weight at an anchor (Steuer and Choo's augmentation).
    extreme_augmentation: float = 0.02  # while the extremes are sought
    final_augmentation: float = 5e-5
    multimodal_augmentation: float = 1e-3  # on a final front whose anchors are not unique
    tie_augmentation: float = 2e-3  # prefers a true anchor, unless it is only weakly best

    # The starts.
    nudge: float = 0.02  # of each entry's size: enough to leave a saddle, but not the basin
    outlier: float = 1e6  # times the starts' usual slope; such a start lies near an overflow
    # Points that need little working memory cost almost nothing more in a batch.
    tiny_bytes: int = 2**13
    tiny_tries: int = 16  # at each anchor
    small_bytes: int = 2**17
    small_tries: int = 4
    try_evaluations: int = 120  # about what one needs to arrive
    cache_bytes: int = 2**22  # of a CPU; restarts that fit in it are spare
    most_spare: int = 100

    disagreement: float = 0.02  # tries at an anchor that differ by this have found other minima

    # Given starts.
    trusted_fall: float = 0.15  # they are near the front if correcting them gains less than this
    evenness: float = 2.0  # they may stay if their widest gap is at most so many narrowest ones
    near_enough: float = 0.35  # of the spacing; a corrected start this near a place stays there
    anchor_slope: float = 0.03  # one is an anchor if its slope is below this share of the usual
    stored_numbers: int = 2**17  # of L-BFGS pairs that a front keeps for a later solve
    covering_curve_gap: float = 0.25  # they cover the front if no gap is wider
    covering_surface_gap: float = 0.6

    # A point has settled after some quiet steps: those whose fall is too small to be visible.
    visible: float = 2e-4
    rough_visible: float = 2e-3  # before the final round
    costly_visible: float = 1e-3
    smooth_quiet: int = 3
    kinked_quiet: int = 5
    straggling: float = 0.5  # the last few points must gain more, by this power of their share
    hope: float = 3e-3  # a point that is promised so much gets more quiet steps,
    hopeful: int = 3  # by this factor
    # A settled point may go on to converge, for as many steps as would work on these bytes.
    polish_bytes: int = 3 * 2**24
    step_bytes: int = 3 * 2**18  # a step's overhead, in the same unit
    kinked_steps: int = 4  # the factor on that with kinks
    least_polish: int = 4
    most_polish: int = 60
    contraction: float = 3.0  # by which each such step is expected to shrink the residual

    # The gain that a point may have left.
    anchor_gain: float = 1e-3
    second_look: float = 0.01  # the factor on that while the tries disagree
    extreme_gain: float = 1e-4
    least_gain: float = 1e-6  # other points get tol², but no less than rounding allows
    most_gain: float = 1e-3
    costly_gain: float = 3e-5  # for costly points, as no plot or hypervolume would show less
    settled_gain: float = 3e-4  # too little to see; a point that crawls is let off up to this
    # The residual that a point may have left, in multiples of tol.
    final_margin: float = 0.9  # leaves room for the error of the residual itself
    spline_margin: float = 0.4  # nodes this good leave the final points almost nothing to do
    node_margin: float = 100.0  # other nodes need only show the way
    # How far from its target a point may end.
    preference_slack: float = 1e-4
    spacing_slack: float = 0.02  # of the spacing

    # The shares of the budget at which each kind of round gives way to the next.
    anchors_share: float = 0.25
    extremes_share: float = 0.35
    coarse_share: float = 0.6
    repairs_share: float = 0.8

    # The coarse fronts.
    spline_nodes: int = 17  # with these, a quintic spline starts the final points almost converged
    fewest_surface_nodes: int = 15
    ample_surface_nodes: int = 70
    most_surface_nodes: int = 200
    oversampling: int = 3  # a few points get so many nodes each, and many get one node for so many
    node_gap: float = 0.02  # closer nodes would make a spline swing
    fine_node_gap: float = 0.003  # for given starts, and for a curve in pieces
    most_nodes: int = 300  # blends are dense in the nodes
    swing: float = 0.25  # of the nodes' span; a spline farther from the chord is ringing

    # Signs of a multimodal front, and its places.
    grown: float = 1.25  # a range that grows by this factor was not shown by the anchors
    off_target: float = 0.01  # well above the error of a point that has arrived
    tied: float = 1e-4  # values this near are equal
    repeat: float = 0.02  # of an even spacing; a nearer point adds nothing
    many_repeats: float = 0.2  # this share of repeated points is no accident
    floor: float = 0.005  # a target this near an objective's least value is held to it
    floor_weight: float = 20.0  # by this factor on that objective
    wide_gap: float = 1.5  # times the usual one; a miss in a narrower gap was only a bad start
    least_break: float = 0.5  # of the places' spacing; a narrower break is not worth a place

    rescalings: int = 4  # of one objective's tolerance; each may gain the tolerance's own factor

    # Repairs.
    repairs: int = 4  # later ones gain next to nothing
    rough: float = 1e-3  # the error of an earlier node, which must win by this margin
    extrapolation: float = 0.1  # a single objective's search looks this share of its way farther
    hole_gaps: float = 2.5  # a hole is so many times as wide as the mean gap
    hole: float = 0.3  # one that spans this share of a range is told to the user
    filled_hole: float = 0.25  # one that spans this share of a range is filled from known points

    # Candidates for places on a surface.
    fewest_candidates: int = 2000
    candidates_each: int = 25
    most_candidates: int = 20_000
    bridges: float = 0.1  # the share of them that lies between distant nodes
    far_bridges: float = 0.5
    powers: tuple[float, ...] = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0)  # of a surface, as in AGE-MOEA

    def curve_sizes(self, points: int) -> tuple[int, ...]:
        """The sizes of the coarse fronts that lead to a curve of so many points."""
        if points > 300:
            return 9, 33
        return (self.spline_nodes if points > 30 else 9 if points > 12 else 5,)


CORRECTOR, STEP, KINKS = CorrectorSettings(), StepSettings(), KinkSettings()
SEARCH, PLANNER = SearchSettings(), PlannerSettings()
