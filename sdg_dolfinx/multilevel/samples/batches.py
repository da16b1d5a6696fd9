"""The random numbers of the samples. A sample is the same on every level and on any rank."""

from dataclasses import dataclass, field

import numpy as np

from ...fields.embedding import Band
from ...fields.inputs import Input, KarhunenLoeve
from ...fields.numbering import input_name
from ...fields.variables import Variables
from ...galerkin.realisations import Draws
from ...mesh.root import RootMesh
from ...sampling.design import FIRST_TERMS, Design, first_terms, widened
from ...sampling.scatter import SCRAMBLINGS
from ...sampling.sequence import Sequence, Stream
from .whole_field import Synthesis, WholeField, missed_share, needs_whole

MOST_TERMS = 1024  # Of a field that cannot be embedded.


class Randomness:
    """How the inputs are drawn.

    Attributes:
        variables: The model's.
        fields: Those that are drawn whole.
        design: The terms of the others, and which variables get Sobol' coordinates.
        lacking: The shares of their variance that fields lack, each under a text that says why.
    """

    def __init__(self, variables: Variables, root: RootMesh) -> None:
        self.variables = variables
        self.fields: dict[Input, WholeField] = {}
        self.lacking: dict[str, float] = {}
        terms = {source: first_terms(source) for source in variables.inputs}
        for source in filter(needs_whole, variables.inputs):
            assert isinstance(source, KarhunenLoeve)
            whole = WholeField(source, root)
            if not whole.embedding.failure:
                self.fields[source] = whole
                continue
            terms[source] = min(source.num_terms, MOST_TERMS)
            share = missed_share(source, terms[source])
            text = (
                f"the {share:.1%} of the variance of {input_name(variables, source)!r} beyond its "
                f"{terms[source]} KL terms, which cannot be drawn as {whole.embedding.failure}"
            )
            self.lacking[text] = share

        shares: dict[int, float] = {}
        of_parameters: dict[int, float] = {}
        for source in variables.inputs:
            numbers = variables.of(source)[: first_terms(source)]
            sizes = np.ones(len(numbers))
            if isinstance(source, KarhunenLoeve):
                sizes = source.eigenvalues(len(numbers))
            own = dict(zip(numbers, sizes / (sizes.sum() or 1) / len(terms), strict=True))
            shares |= own
            of_parameters |= {} if isinstance(source, KarhunenLoeve) else own
        leading = sorted(shares, key=lambda variable: -shares[variable])[:FIRST_TERMS]
        proposals = widened({v: of_parameters[v] for v in leading if v in of_parameters})
        self.design = Design(0, terms, tuple(leading), proposals)

    def stream(self, seed: int, number: int) -> "SampleStream":
        """Return samples that are independent of those with another number."""
        return SampleStream(self, (seed, Stream.TIERS, number))


class SampleStream:
    """An endless sequence of samples."""

    def __init__(self, randomness: Randomness, key: tuple[int, ...]) -> None:
        self.randomness = randomness
        self.sequence = Sequence(randomness.variables, randomness.design, key)
        self._key = key

    def take(self, start: int, stop: int) -> "Batch":
        """Return some consecutive samples."""
        blocks = range(start // SCRAMBLINGS, -(-stop // SCRAMBLINGS))
        points = self.sequence.take(SCRAMBLINGS * blocks.start, SCRAMBLINGS * blocks.stop)
        chosen = slice(start % SCRAMBLINGS, start % SCRAMBLINGS + stop - start)
        keys = [(*self._key, block) for block in blocks]
        return Batch(self.randomness, points.draws[chosen], points.weights[chosen], keys, chosen)


@dataclass(frozen=True, eq=False)
class Batch:
    """Some samples.

    Attributes:
        randomness: What they are samples of.
        draws: Their variables.
        weights: Their importance weights.
        keys: The seeds of the noise of whole fields, one for each block of samples.
        chosen: Where they stand in those blocks.
    """

    randomness: Randomness
    draws: Draws
    weights: np.ndarray
    keys: list[tuple[int, ...]]
    chosen: slice
    _known: dict[tuple[Input, Band], Synthesis] = field(default_factory=dict)

    @property
    def is_early(self) -> bool:
        """Whether they all lie in the first block of their stream."""
        return self.keys[-1][-1] == 0

    def synthesis(self, source: Input, band: Band) -> Synthesis:
        """Return the samples of a whole field in one band."""
        if (source, band) not in self._known:
            whole = self.randomness.fields[source]
            number = self.randomness.variables.inputs.index(source)
            shape = (whole.noise_size(band), SCRAMBLINGS)
            generators = [np.random.default_rng([number, *key]) for key in self.keys]
            noise = np.hstack([g.standard_normal(shape) for g in generators])[:, self.chosen]
            self._known[source, band] = whole.synthesis(band, noise, self.draws.values[source])
        return self._known[source, band]
