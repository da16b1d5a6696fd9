"""What the estimators assume, and how many solves at given ξ are trusted to show an error."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimation:
    """The hierarchical estimator, and its check.

    Attributes:
        saturation: β in ‖u − u⁺‖ ≤ β ‖u − u_h‖, for the corrected solution u⁺.
        accuracy: Of a correction: what the iteration for it may leave.
        least_candidates: Of higher order; enough to stand in for the rest of the margin.
        least_window: KL terms; enough to average the response over modes of different shapes.
        fastest_decay: Of the response from one octave of KL terms to the next, as for 1/ω². A
            faster one may be the mesh hiding the modes.
        slow_degree: A chaos that needs this degree converges slowly, or has a heavy tail.
        nearly_linear: The share of higher-order indices up to which a solution is extended by
            the candidates' modes.
        dominance: Times the spatial error: while the stochastic one is more, a step on the same
            mesh keeps the last estimate in space.
        outgrown: It does not once there are so many times the indices that it was made with.
        far: Times its tolerance: a stochastic error above this takes twice the candidates, as
            the usual ones would leave more than one step to go.
        cancellation: Of the root sum of squares of a goal's errors by cell: a smaller sum is luck.
        nonlinearity: The share of a remainder that one solve with the mean matrix misses, from
            which on the check takes more solves.
        singular_exponent: Where u ~ r^α with a smaller α, the check grades its meshes.
        caution: Times what a failed check has shown: what the next steps assume.
    """

    saturation: float = 0.1
    accuracy: float = 0.05
    least_candidates: int = 24
    least_window: int = 16
    fastest_decay: float = 0.5
    slow_degree: int = 3
    nearly_linear: float = 0.15
    dominance: float = 3.0
    outgrown: int = 16
    far: float = 2.0
    cancellation: float = 0.5
    nonlinearity: float = 0.25
    singular_exponent: float = 0.78
    caution: float = 1.3


@dataclass(frozen=True)
class Sampling:
    """Points, pilots and probabilities.

    Attributes:
        weight_square: E[w²] of the first importance weights: the price of looking into the tails.
        refitting_gain: Samples are given up for better proposal densities if those gain so much.
        pilot_accuracy: Of the difference that a solve of a pilot or a check is to show.
        mostly_noise: If a pilot's noise is this share of the spatial error, a larger pilot is
            cheaper than a finer mesh.
        control_residual: Of the variance: with more beyond first order, a control gains little.
        surrogate_accuracy: Of its deviation: how well a goal is known before its probability.
        band: Points within so many times the surrogate's largest miss of the threshold are solved.
        elite: Of a level of the cross-entropy method: the highest points, which lead to the next.
    """

    weight_square: float = 2.0
    refitting_gain: float = 1.5
    pilot_accuracy: float = 0.02
    mostly_noise: float = 0.8
    control_residual: float = 0.05
    surrogate_accuracy: float = 0.05
    band: float = 3.0
    elite: float = 0.1


@dataclass(frozen=True)
class Multilevel:
    """Levels of sampling, whole fields, and time.

    Attributes:
        rough: If the first KL terms of a Gaussian field miss this share of its variance, it is
            sampled whole. Neither polynomials nor more terms would catch up.
        lost_variance: The share that a whole field may lack: in negative eigenvalues of its
            embedding, or beyond its first KL terms if those are to stand for it.
        waves: Those of a whole field that a cell sees at first, for each degree: Nyquist's limit.
            It would take the arithmetic mean over shorter ones, which a flow does not.
        nodes_a_wave: Of the grid on which the shortest is summed and interpolated.
        bandwidth: Of its deviation: the step of a probability is smoothed so much in the
            corrections, whose few samples would otherwise miss it.
        time: The share of the tolerance that the error in time may take.
    """

    rough: float = 0.1
    lost_variance: float = 1e-3
    waves: float = 0.5
    nodes_a_wave: float = 5.0
    bandwidth: float = 0.3
    time: float = 0.2


ESTIMATION = Estimation()
SAMPLING = Sampling()
LEVELS = Multilevel()
