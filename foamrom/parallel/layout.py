"""Which rank works on which subdomain of a case."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from foamrom.parallel.communicator import Communicator, on_each

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Layout:
    """Ranks take consecutive subdomains; where ranks outnumber subdomains, they share one."""

    subdomains: int
    ranks: int

    def ranks_of(self, subdomain: int) -> range:
        first = subdomain * self.ranks // self.subdomains
        return range(first, max(first + 1, (subdomain + 1) * self.ranks // self.subdomains))

    def subdomains_of(self, rank: int) -> list[int]:
        return [subdomain for subdomain in range(self.subdomains) if rank in self.ranks_of(subdomain)]

    def survey(
        self, comm: Communicator, subdomains: Iterable[int], function: Callable[[int], _Result]
    ) -> dict[int, _Result]:
        """`function` of each subdomain, called by the first rank that works on it, and shared with all."""
        led = [subdomain for subdomain in subdomains if self.ranks_of(subdomain).start == comm.rank]
        parts = on_each(comm, lambda: {subdomain: function(subdomain) for subdomain in led})
        return {subdomain: result for part in parts for subdomain, result in part.items()}


def share(count: int, part: int, parts: int) -> slice:
    """One of `parts` nearly equal, consecutive pieces of range(count)."""
    return slice(count * part // parts, count * (part + 1) // parts)
