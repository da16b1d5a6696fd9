"""How a run shares out its tolerance, sizes its steps, and shapes its cells."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Shares:
    """What the parts of the error may take of the tolerance. They add in squares.

    Attributes:
        aim: What the last step aims at, so that it seldom takes two.
        algebraic: Left by a linear solve; so little that no estimate has to count it.
        space: The mesh's, under sampling. It leaves the larger share to the samples, whose cost
            grows faster.
        bias: What mesh and truncation together aim at, if a control variate makes the samples
            cheap. A mesh that misses this stands up to `aim`, as a new one costs a new pilot.
        truncation: The missing KL terms', while terms cost little beside a solve.
        costly_truncation: The same once they cost as much as the solves.
        compression: What the modes that hold the samples may lose of each.
    """

    aim: float = 0.9
    algebraic: float = 0.01
    space: float = 0.6
    bias: float = 0.8
    truncation: float = 0.25
    costly_truncation: float = 0.45
    compression: float = 0.03


@dataclass(frozen=True)
class Steps:
    """How large a step is, and when sampling takes over. Work is counted in solves at given ξ.

    Attributes:
        comparable_gain: Mesh and index set both grow if each gains this share of the other's gain.
        fine_enough: Of the tolerance: a mesh with less error stands while indices are added. To
            refine it would spare few of them, and a few marks may double a stretched mesh.
        small_step: Unknowns below which a step costs little more than its fixed overhead.
        least_growth: Of a larger step, so that a whole run costs a few times its last step.
        near: Times its tolerance: an error below this is a step or two from the end.
        first_rate: r in error ~ unknowns^-r, until a run shows a faster one.
        enlargement: A step becomes up to so many times as large if that spares another.
        work_per_iteration: Of a Galerkin step, for each index; the estimate takes one solve more.
        work_per_matrix: To project and assemble one K_i.
        work_of_pilots: What sampling spends on its mesh and its terms.
        trial: Of sampling's work, or of `max_dofs`: the rate of a smaller step may yet pick up.
    """

    comparable_gain: float = 0.5
    fine_enough: float = 0.5
    small_step: int = 50_000
    least_growth: float = 0.5
    near: float = 3.0
    first_rate: float = 0.2
    enlargement: float = 1.7
    work_per_iteration: float = 0.35
    work_per_matrix: float = 1.5
    work_of_pilots: int = 500
    trial: float = 0.1


@dataclass(frozen=True)
class Stretching:
    """Where cells are stretched. δ is the width of a layer.

    Attributes:
        long_edge: Of a cell's longest edge, as the solution measures them: a longer one is halved.
        flat: A solution that varies less than this across as along has a direction.
        slim: So has a cell with a height below this share of its diameter.
        directed: Of the marked cells: if fewer have a direction, DOLFINx refines them all.
        thin: A cell's height over δ, from which on cuts are cheaper than halving.
        missed: Of a cell's squared error: a layer that the mesh misses holds about all of it.
        majority: Of the error at the walls: what such cells must hold, so that it is not chance.
        first_cut: Its distance from the wall over δ, for each degree.
        last_cut: Its distance over δ: wide cells damp what is left less than the layer does.
    """

    long_edge: float = 0.69
    flat: float = 0.21
    slim: float = 0.1
    directed: float = 0.47
    thin: float = 7.7
    missed: float = 0.85
    majority: float = 0.6
    first_cut: float = 0.35
    last_cut: float = 9.0


SHARES = Shares()
STEPS = Steps()
STRETCHING = Stretching()
