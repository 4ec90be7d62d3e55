"""Where x lies and how far it varies, which takes the place of x's origin and units."""

from dataclasses import dataclass

from torch import Tensor

from gmoba_torch.core.rows import norm


@dataclass(frozen=True, eq=False)
class Extent:
    """A typical x [nx], and a typical move of each entry from there [nx].

    Radii, widths of differences and tolerances are shares of these, so that a solve takes the same
    steps when x is scaled or shifted.
    """

    centre: Tensor
    widths: Tensor

    @classmethod
    def assumed(cls, x: Tensor) -> "Extent":
        """For rows x about which nothing is known: entries near 0, with moves near 1."""
        return cls(x.new_zeros(x.shape[1]), x.new_ones(x.shape[1]))

    @classmethod
    def of(cls, x: Tensor) -> "Extent | None":
        """From the spread of rows x [points, nx]; None if they are all equal."""
        x = x[x.isfinite().all(1)]
        if not (varies := (x != x[:1]).any(0)).any():
            return None
        widths = x.std(0, correction=0)
        return cls(x.mean(0), widths.where(varies, widths[varies].square().mean().sqrt()))

    def sizes(self, x: Tensor) -> Tensor:
        """What counts as a long move from each row of x, [points]."""
        return norm(self.widths) + norm(x - self.centre)

    def entry_sizes(self, x: Tensor) -> Tensor:
        """The same for each entry, [points, nx]."""
        return self.widths + (x - self.centre).abs()
