"""One independent random stream per run, which can be made again from its index alone."""

from typing import Any, NamedTuple, Self

import numpy as np

from ..._base.checks import as_generator
from ..._base.types import Seed


class Streams(NamedTuple):
    """The children of a ``SeedSequence``, from number ``first`` on."""

    entropy: int | list[int]
    spawn_key: tuple[int, ...]
    first: int
    pool_size: int

    @classmethod
    def from_seed(cls, rng: Seed) -> Self:
        """A seed is left as it is. A generator is drawn from, so its next batch is another one."""
        generator = as_generator(rng)
        root: Any = generator.bit_generator.seed_seq
        if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.RandomState):
            root = np.random.SeedSequence(generator.integers(2**32, size=4))
        entropy = np.array(root.entropy, object)
        plain = [int(word) for word in entropy.flat] if entropy.ndim else int(entropy.item())
        key = tuple(int(part) for part in root.spawn_key)
        return cls(plain, key, int(root.n_children_spawned), int(root.pool_size))

    def seed(self, index: int) -> np.random.SeedSequence:
        key = (*self.spawn_key, self.first + index)
        return np.random.SeedSequence(self.entropy, spawn_key=key, pool_size=self.pool_size)

    def source(self, index: int) -> str:
        """Python text that makes a run's generator."""
        pool = "" if self.pool_size == 4 else f", pool_size={self.pool_size}"
        arguments = f"{self.entropy}, spawn_key={self.seed(index).spawn_key}{pool}"
        return f"np.random.default_rng(np.random.SeedSequence({arguments}))"

    def describe(self) -> Any:
        """The seed as the user wrote it, if it was a plain one."""
        return self.entropy if self[1:] == ((), 0, 4) else tuple(self)
